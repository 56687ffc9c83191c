package redisstore_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/internal/storetest"
)

// acl is the rule that docs/stores.md gives.
const acl = "~mistralrate:* +eval +get +set +del +time"

// worksUnder has a user with only rules make an update that loses its first race,
// which takes every path of the scripts.
func worksUnder(t *testing.T, server *redistest.Server, rules []string, client redis.UniversalClient) error {
	t.Helper()
	defer func() { _ = client.Close() }()
	admin := server.Client()
	require.NoError(t, admin.FlushAll(t.Context()).Err())
	require.NoError(t, admin.ACLSetUser(t.Context(), "quotas", append([]string{"reset", "on", ">password"}, rules...)...).Err())
	store := patient(client)
	return store.Update(t.Context(), "key", func(old []byte, _ time.Time) (value []byte, ttl time.Duration, err error) {
		if old == nil {
			time.Sleep(100 * time.Millisecond) // a slow try claims a turn that lasts until it is given back
			err = storetest.Increment(t.Context(), store, "key")
		}
		return []byte("value"), time.Hour, err
	})
}

func TestTheACLIsEnoughAndHasNothingToSpare(t *testing.T) {
	server := redistest.Start(t)
	server.NeedReal()
	for db, rules := range [][]string{strings.Fields(acl), strings.Fields(acl + " +select")} {
		options := redis.Options{Addr: server.Addr, Username: "quotas", Password: "password", DB: db}
		require.NoError(t, worksUnder(t, server, rules, redis.NewClient(new(options))))
		for i, rule := range rules {
			err := worksUnder(t, server, slices.Delete(slices.Clone(rules), i, i+1), redis.NewClient(new(options)))
			require.Error(t, err, "without %s", rule)
			assert.Regexp(t, "NOPERM|can't run this command", err.Error())
		}
	}
}

func TestTheACLOfACluster(t *testing.T) {
	t.Parallel()
	server := startCluster(t)
	server.NeedReal()
	client := func() redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}, Username: "quotas", Password: "password"})
	}
	require.NoError(t, worksUnder(t, server, strings.Fields(acl+" +cluster|slots"), client()))
	require.ErrorContains(t, worksUnder(t, server, strings.Fields(acl), client()), "NOPERM")
}
