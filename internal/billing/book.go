// Package billing decides which quota a call draws on, and what each attempt is charged.
package billing

import (
	"cmp"
	"net/http"
	"time"

	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// How many of each a book remembers. Those last used are kept.
const (
	maxModels = 1 << 15
	maxKeys   = 4096
	maxRoutes = 4096
)

// A Book holds what responses have shown of who and what gets charged.
type Book struct {
	Names
	models *recent.Map[stored, string]
	keys   *recent.Map[caller, keyState]
	priced *recent.Map[billedRoute, bool] // has cost tokens, though such routes are not known to
}

// A keyState is the server's last word on a credential. It is zero if there has been none.
type keyState int8

const (
	keyAccepted keyState = iota + 1
	keyRejected
)

type billedRoute struct{ host, method, model string }

// NewBook returns an empty book.
func NewBook(n Names) *Book {
	return &Book{
		Names:  n,
		models: recent.New[stored, string](maxModels),
		keys:   recent.New[caller, keyState](maxKeys),
		priced: recent.New[billedRoute, bool](maxRoutes),
	}
}

// A Bill is one attempt's account. After Start, call Served or Failed once.
type Bill struct {
	Key quota.Key

	book   *Book
	call   *wire.Request
	from   caller
	behind string // the model of its agent or conversation, if that is known
	route  billedRoute

	lease  *quota.Lease
	sentAt time.Time
	taken  int64 // call.Taken before it was sent
}

// Open finds the quota that req draws on.
func (b *Book) Open(req *http.Request, call *wire.Request) Bill {
	from := callerOf(req, call)
	behind := b.modelBehind(from, call)
	key := quota.Key{
		Host:    from.host,
		Account: cmp.Or(b.Organizations[from.key], b.Organizations[EveryKey], from.cloud, from.key),
		Model:   cmp.Or(b.resolve(behind), b.Model(call)),
	}
	return Bill{
		Key:    key,
		book:   b,
		call:   call,
		from:   from,
		behind: behind,
		route:  billedRoute{host: from.host, method: req.Method, model: key.Model},
	}
}

// KeyFor names the quota that the call would draw on if it named model.
func (b Bill) KeyFor(model string) quota.Key {
	return quota.Key{Host: b.Key.Host, Account: b.Key.Account, Model: b.book.resolve(wire.CleanName(model))}
}

// MayCost reports whether the attempt may cost tokens, so that monthly limits apply to it.
func (b Bill) MayCost() bool {
	if b.call.Tokens || b.call.Transcribes {
		return true
	}
	priced, _ := b.book.priced.Get(b.route)
	return priced
}

// Start notes that the attempt is about to be sent under lease.
func (b *Bill) Start(lease *quota.Lease) {
	b.lease = lease
	b.sentAt = time.Now()
	b.taken = b.call.Taken()
}
