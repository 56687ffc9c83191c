package billing

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"

	"github.com/mistralrate/mistralrate/internal/wire"
)

// EveryKey stands in [Names.Organizations] for the keys that it does not list.
const EveryKey = "*"

// Names are the options that say which calls share a quota.
type Names struct {
	Aliases       map[string]string // alias → model
	Organizations map[string]string // fingerprint → name
	Limited       *NameSet          // the models and agents that have limits of their own
	CapsMonths    bool              // every quota had a monthly limit from the start; one that comes later renames no quota
}

// Model names the quota that call draws on, as far as its request shows.
func (n Names) Model(call *wire.Request) string {
	if call.Deployment == "" {
		return n.resolve(call.Subject())
	}
	// An Azure deployment has a quota of its own, unless the options limit its
	// model. That is the name under which a store has the month's spend.
	modelIsLimited := n.configures(call.Model) || n.CapsMonths
	if modelIsLimited && !n.configures(call.Deployment) {
		return n.resolve(call.Subject())
	}
	return n.resolve(call.Deployment)
}

func (n Names) resolve(name string) string { return cmp.Or(n.Aliases[name], name) }

func (n Names) configures(name string) bool { return n.Limited.has(name) || n.Aliases[name] != "" }

// A caller is one credential on one host.
type caller struct {
	host  string
	key   string // the credential's fingerprint
	cloud string // the account, if the credential is a cloud's short-lived token
}

func callerOf(req *http.Request, call *wire.Request) caller {
	host := req.URL.Host
	if req.URL.Port() == wire.DefaultPort(req.URL) {
		host = req.URL.Hostname()
	}
	token := wire.HeaderValue(req.Header, "Authorization")
	credential := token
	if credential == "" {
		credential = cmp.Or(req.Header.Get("X-Api-Key"), req.Header.Get("Api-Key"))
	}
	from := caller{host: wire.CleanName(strings.ToLower(host)), key: Fingerprint(credential)}
	switch {
	case token != "" && call.Project != "":
		from.cloud = call.Project
	case wire.OnAzure(req.URL.Hostname()) && strings.ContainsAny(token, ".-"): // Its lasting keys have neither.
		from.cloud = from.host
	}
	return from
}

// A stored is an agent or a conversation, which calls name in place of a model.
type stored struct{ host, id string }

// modelBehind returns the model of call's agent or conversation, if that is
// known and the options give its agent or route no quota of its own.
func (b *Book) modelBehind(from caller, call *wire.Request) string {
	id := cmp.Or(call.Conversation, call.Agent)
	if id == "" || call.Model != "" || b.configures(cmp.Or(call.Agent, call.Name)) {
		return ""
	}
	model, _ := b.models.Get(stored{host: from.host, id: id})
	return model
}

// learnModel remembers the model behind the agent and conversations of the call and its response.
func (b Bill) learnModel(body *wire.Body) {
	// A conversation stays on the quota that started it, whichever agent answers later.
	call := b.call
	known := call.Model
	if call.Conversation != "" {
		known = b.behind
	} else if b.book.configures(call.Agent) {
		known = call.Agent
	}
	body.OnNames(func(names wire.Names) {
		model := cmp.Or(known, names.Model, b.behind)
		if model == "" {
			return
		}
		for _, id := range [...]string{call.Agent, call.Conversation, names.Conversation} {
			if id != "" {
				b.book.models.Set(stored{host: b.from.host, id: id}, strings.Clone(model))
			}
		}
	})
}

// Fingerprint tells credentials apart without revealing them.
func Fingerprint(credential string) string {
	key := strings.TrimSpace(credential)
	scheme, token, _ := strings.Cut(key, " ")
	if strings.EqualFold(scheme, "Bearer") {
		key = strings.TrimSpace(token)
	}
	if key == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:8])
}
