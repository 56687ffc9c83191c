package main

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
)

// ownNames returns the names under which the proxy's figures may be read, or nil for any name.
// A web page can point its own name at loopback (DNS rebinding), but it cannot change the Host.
// Other addresses have names that the proxy cannot know, so only a list restricts them.
func ownNames(address net.Addr, listed []string) []string {
	tcp, isTCP := address.(*net.TCPAddr)
	onLoopback := isTCP && tcp.IP.IsLoopback()
	if !onLoopback && len(listed) == 0 {
		return nil
	}
	machine, _ := os.Hostname() // Without it, the other names still work.
	short, _, _ := strings.Cut(machine, ".")
	return append([]string{"localhost", hostName(machine), hostName(short)}, listed...)
}

// hostName drops a Host's port, capitals and final dot.
func hostName(host string) string {
	u := url.URL{Host: host}
	return strings.TrimSuffix(strings.ToLower(u.Hostname()), ".")
}

// trusts reports whether r calls the proxy by an address or by one of its own names.
func (h *handler) trusts(r *http.Request) bool {
	name := hostName(r.Host)
	if h.trustedHosts == nil || name == "" {
		return true
	}
	if _, err := netip.ParseAddr(name); err == nil {
		return true
	}
	return slices.Contains(h.trustedHosts, name)
}

// private answers only the requests that the proxy trusts.
func (h *handler) private(route http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !h.trusts(r) {
			h.reject(w, r, errBadHost)
			return
		}
		route(w, r)
	}
}
