package mistralrate

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// keyOf names the quota that req draws on.
func (c *config) keyOf(req *http.Request, call *wire.Request) quota.Key {
	h := req.Header
	account := fingerprint(cmp.Or(first(h["Authorization"]), first(h["X-Api-Key"]), first(h["Api-Key"])))
	host := req.URL.Host
	if req.URL.Port() == defaultPort(req.URL) {
		host = req.URL.Hostname()
	}
	return quota.Key{
		Host:    wire.CleanName(strings.ToLower(host)),
		Account: cmp.Or(c.organizations[account], c.organizations[everyKey], account),
		Model:   c.modelOf(call),
	}
}

func (c *config) modelOf(call *wire.Request) string {
	return cmp.Or(c.aliases[call.Subject()], call.Subject())
}

// fingerprint tells credentials apart without revealing them.
func fingerprint(credential string) string {
	key := strings.TrimSpace(credential)
	if scheme, token, _ := strings.Cut(key, " "); strings.EqualFold(scheme, "Bearer") {
		key = strings.TrimSpace(token)
	}
	if key == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:8])
}

// A hostSet holds lower-case hosts, with or without a port. Nil holds them all.
type hostSet map[string]bool

func (s hostSet) covers(u *url.URL) bool {
	if s == nil || u == nil {
		return s == nil
	}
	name := strings.TrimSuffix(strings.ToLower(u.Host), ":"+u.Port())
	return s[name] || s[name+":"+cmp.Or(u.Port(), defaultPort(u))]
}

func defaultPort(u *url.URL) string {
	if u.Scheme == "http" {
		return "80"
	}
	return "443"
}
