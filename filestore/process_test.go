package filestore_test

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/filestore"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const roleVar, dirVar = "FILESTORE_TEST_ROLE", "FILESTORE_TEST_DIR"

// padding makes a write long enough for a kill to land in it.
var padding = strings.Repeat(" ", 1<<18)

// roles are the programs that this binary runs in place of its tests.
var roles = map[string]func(context.Context, *filestore.Store) error{
	"write until killed": func(ctx context.Context, store *filestore.Store) error {
		for n := range 10_000 {
			if err := storetest.Put(ctx, store, "budget", strconv.Itoa(n)+padding, month); err != nil {
				return err
			}
			fmt.Println(n)
		}
		return nil
	},
	"count to ten": func(ctx context.Context, store *filestore.Store) error {
		_, _ = fmt.Scanln() // all start together
		for range 10 {
			if err := storetest.Increment(ctx, store, "budget"); err != nil {
				return err
			}
		}
		return nil
	},
	"call once": func(ctx context.Context, store *filestore.Store) error {
		transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}),
			mistralrate.WithStore(store), mistralrate.WithMonthlyBudget(3*storetest.CallCost))
		_, err := storetest.Call(ctx, transport)
		fmt.Println(transport.Stats().MonthTokens)
		return err
	},
}

func TestMain(m *testing.M) {
	role := roles[os.Getenv(roleVar)]
	if role == nil {
		os.Exit(m.Run())
	}
	store, err := filestore.New(os.Getenv(dirVar))
	if err == nil {
		err = role(context.Background(), store)
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func process(t *testing.T, role, dir string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Env = append(os.Environ(), roleVar+"="+role, dirVar+"="+dir, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func TestAKillMidWriteLosesNothingStored(t *testing.T) {
	dir := t.TempDir()
	store, midWrite := open(t, dir), 0
	for kills := 0; kills < 10 || midWrite < 3; kills++ {
		require.Less(t, kills, 500, "no kill lands in a write")
		writer := process(t, "write until killed", dir)
		stdout, err := writer.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, writer.Start())
		acks := bufio.NewScanner(stdout)
		require.True(t, acks.Scan())
		time.Sleep(time.Duration(kills%10) * 200 * time.Microsecond)
		require.NoError(t, writer.Process.Kill())
		last := acks.Text()
		for acks.Scan() {
			last = acks.Text()
		}
		require.Error(t, writer.Wait())

		acked, err := strconv.Atoi(last)
		require.NoError(t, err)
		stored, whole := strings.CutSuffix(storetest.Get(t, store, "budget"), padding)
		require.True(t, whole)
		require.Contains(t, []string{last, strconv.Itoa(acked + 1)}, stored)
		midWrite += len(glob(t, dir, "*/draft"))
	}
	require.NoError(t, storetest.Put(t.Context(), store, "budget", "short", month))
	assert.Equal(t, "short", storetest.Get(t, store, "budget"))
	assert.Len(t, glob(t, dir, "*/*"), 4, "the entry, two locks and the date of the sweep")
}

func TestDozensOfProcessesAreNoOutage(t *testing.T) {
	dir := t.TempDir()
	wait, start, err := os.Pipe()
	require.NoError(t, err)
	defer func() { _ = wait.Close() }()
	var counters []*exec.Cmd
	for range 36 {
		counter := process(t, "count to ten", dir)
		counter.Stdin, counter.Stdout = wait, new(strings.Builder)
		require.NoError(t, counter.Start())
		counters = append(counters, counter)
	}
	require.NoError(t, start.Close())
	for _, counter := range counters {
		require.NoError(t, counter.Wait(), "%s", counter.Stdout)
	}
	assert.Equal(t, "360", storetest.Get(t, open(t, dir), "budget"))
}

func TestCommandsInSequenceShareTheMonth(t *testing.T) {
	dir := t.TempDir()
	for i := range 3 {
		out, err := process(t, "call once", dir).Output()
		require.NoError(t, err, "%s", out)
		assert.Equal(t, fmt.Sprintln((i+1)*storetest.CallCost), string(out))
	}
	out, err := process(t, "call once", dir).Output()
	require.Error(t, err)
	assert.Contains(t, string(out), "month")
}

func TestCommandsInSequenceShareWhatTheyLearn(t *testing.T) {
	if testing.Short() {
		t.Skip("it is too slow under the race detector")
	}
	limited := func(dir func() string) (n int) {
		synctest.Test(t, func(t *testing.T) {
			api := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(5, 100_000)})
			for range 20 {
				storetest.Burst(t, 1, mistralrate.NewTransport(api, mistralrate.WithStore(open(t, dir())), mistralrate.WithMaxRetries(20)))
			}
			synctest.Wait()
			n = api.Counts().Limited
		})
		return n
	}
	shared := t.TempDir()
	together, apart := limited(func() string { return shared }), limited(t.TempDir)
	t.Logf("429s: %d with one directory, %d with one each", together, apart)
	assert.LessOrEqual(t, together, 1)
	assert.GreaterOrEqual(t, apart, 3)
}
