package redistest

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// TLS returns the arguments with which redis-server also serves TLS at addr, and
// a client's configuration for it.
func TLS(tb testing.TB, addr string) (args []string, client *tls.Config) {
	tb.Helper()
	lender := httptest.NewTLSServer(nil) // of a certificate for loopback
	lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	require.NoError(tb, err)
	file := filepath.Join(tb.TempDir(), "redis.pem")
	require.NoError(tb, os.WriteFile(file, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))

	host, port, _ := net.SplitHostPort(addr)
	client = &tls.Config{ServerName: host, RootCAs: x509.NewCertPool()}
	client.RootCAs.AddCert(lender.Certificate())
	return []string{"--tls-port", port, "--tls-cert-file", file, "--tls-key-file", file, "--tls-auth-clients", "no"}, client
}
