package main

import (
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnLoopbackTheFiguresAnswerOnlyToTheProxysOwnNames(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-allowed-hosts", "Proxy.test:8787, second.test", "-allowed-hosts", "third.test.").url
	statusUnder := func(host, path string) int {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, proxy+path, nil)
		req.Host = host // only the header: the connection goes to the proxy
		return send(client, req).status
	}
	machine, err := os.Hostname()
	require.NoError(t, err)
	for _, path := range []string{"/stats", "/metrics"} {
		for _, host := range []string{"localhost", "LocalHost.:8787", "127.0.0.1:1", "[::1]:8787", "[::1]", strings.ToUpper(machine), "proxy.test", "second.test:80", "third.test"} {
			assert.Equal(t, http.StatusOK, statusUnder(host, path), host)
		}
		for _, host := range []string{"other.test", "other.test:8787", "localhost.other.test", "127.0.0.1.other.test", "a.proxy.test", machine + ".other.test"} {
			assert.Equal(t, http.StatusForbidden, statusUnder(host, path), host)
		}
	}
	assert.Equal(t, http.StatusOK, statusUnder("other.test", "/healthz"))
	assert.Equal(t, http.StatusOK, statusUnder("other.test", "/readyz"))
	assert.Contains(t, statsOf(t, proxy).Proxy.Errors, "bad_host")
}

func TestOtherAddressesAreGuardedOnlyByAList(t *testing.T) {
	everywhere := &net.TCPAddr{IP: net.IPv6unspecified}
	assert.Nil(t, ownNames(everywhere, nil))
	assert.Subset(t, ownNames(everywhere, []string{"proxy.test"}), []string{"proxy.test", "localhost"})
	assert.Contains(t, ownNames(&net.TCPAddr{IP: net.IPv6loopback}, nil), "localhost")
	assert.Contains(t, ownNames(&net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}, nil), "localhost")
}
