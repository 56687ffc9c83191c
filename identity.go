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

// A caller is one credential on one host.
type caller struct {
	host  string
	key   string // the credential's fingerprint
	cloud string // the account, if the credential is a cloud's short-lived token
}

func callerOf(req *http.Request, call *wire.Request) caller {
	h, host := req.Header, req.URL.Host
	if req.URL.Port() == defaultPort(req.URL) {
		host = req.URL.Hostname()
	}
	token := first(h["Authorization"])
	from := caller{host: wire.CleanName(strings.ToLower(host)), key: fingerprint(cmp.Or(token, first(h["X-Api-Key"]), first(h["Api-Key"])))}
	switch {
	case token != "" && call.Project != "":
		from.cloud = call.Project
	case wire.OnAzure(req.URL.Hostname()) && strings.ContainsAny(token, ".-"): // its lasting keys have neither
		from.cloud = from.host
	}
	return from
}

// keyOf names the quota that call draws on.
func (c *config) keyOf(from caller, call *wire.Request) quota.Key {
	account := cmp.Or(c.organizations[from.key], c.organizations[everyKey], from.cloud, from.key)
	return quota.Key{Host: from.host, Account: account, Model: c.modelOf(call)}
}

func (c *config) modelOf(call *wire.Request) string {
	return cmp.Or(c.aliases[call.Subject()], call.Subject())
}

// maxRemembered is how many of the agents and conversations last used are sure to be remembered.
const maxRemembered = 1 << 15

// A stored is an agent or a conversation, which calls name in place of a model.
type stored struct{ host, id string }

// recallModel sets the model behind call, unless the options give its agent or route a quota.
func (t *throttle) recallModel(from caller, call *wire.Request) {
	id := cmp.Or(call.Conversation, call.Agent)
	if id == "" || call.Model != "" || t.configures(cmp.Or(call.Agent, call.Name)) {
		return
	}
	call.Behind = t.models.Get(stored{from.host, id})
}

func (c *config) configures(name string) bool {
	_, limited := c.modelLimits[name]
	return limited || c.aliases[name] != ""
}

// learnModel remembers the model behind the agent and conversations of call and its response.
func (t *throttle) learnModel(from caller, call *wire.Request, body *wire.Watcher) {
	// A conversation stays on the quota that started it, whichever agent answers later.
	known := call.Model
	if call.Conversation != "" {
		known = call.Behind
	} else if t.configures(call.Agent) {
		known = call.Agent
	}
	body.OnNames(func(conversation, answered string) {
		for _, id := range [...]string{call.Agent, call.Conversation, conversation} {
			if model := cmp.Or(known, answered, call.Behind); id != "" && model != "" {
				t.models.Set(stored{from.host, id}, strings.Clone(model))
			}
		}
	})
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
