package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

const chat = `"body":{"messages":[{"role":"user","content":"café"}]}`

func read(text string, o options) ([]job, error) {
	o.model = cmp.Or(o.model, demo.Model)
	return readJobs(strings.NewReader(text), o)
}

func mustRead(t *testing.T, text string, o options) []job {
	t.Helper()
	jobs, err := read(text, o)
	require.NoError(t, err, "%.200q", text)
	return jobs
}

// brief gives each job's line, id and prompt.
func brief(jobs []job) (all []string) {
	for _, j := range jobs {
		all = append(all, fmt.Sprintf("%d%s %s", j.Line, j.ID, j.Prompt))
	}
	return all
}

func TestEveryFormatAsPeopleSaveIt(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		want []string
	}{
		"a.txt":   {"café “noir”\n\n \t\nthé", []string{"1 café “noir”", "4 thé"}},
		"a.CSV":   {"n,prompt\n1,\"café,\n“noir”\"\n2,thé\n\x1A", []string{"2 café,\n“noir”", "4 thé"}},
		"a.jsonl": {`{"custom_id":"é",` + chat + "}\n\n" + `{"custom_id":7,` + chat + "}", []string{`1"é" `, "37 "}},
	} {
		o := options{input: name, codePage: "windows-1252"}
		want := mustRead(t, c.text, o)
		assert.Equal(t, c.want, brief(want))
		for _, enc := range []encoding.Encoding{
			unicode.UTF8BOM, charmap.Windows1252,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(c.text, "\n", lineEnd))
				require.NoError(t, err)
				assert.Equal(t, want, mustRead(t, saved, o), "%s %v %q", name, enc, lineEnd)
			}
		}
	}
}

func TestTables(t *testing.T) {
	for text, want := range map[string][]string{
		"n;Question\n1;a, b\n":                         {"2 a, b"},
		"n\tx\tquestion\n1\t\ta; b\n":                  {"2 a; b"},
		"sep=;\nn;question\n1;a":                       {"3 a"},
		"My list,\n,\nn,question\n1,a\n,\n":            {"4 a"},
		"question\na, b\n\"c\nd\"":                     {"2 a, b", "3 c\nd"},
		"n, question, x\n1, \"a, b\"\n":                {"2 a, b"},
		"n,question\n1,a\n\uFEFFn,question\n2,b":       {"2 a", "4 b"},
		"Custom ID,question\n007,\"say \"\"hi\"\"\"\n": {`2"007" say "hi"`},
	} {
		assert.Equal(t, want, brief(mustRead(t, text, options{column: "question"})), "%q", text)
	}
}

func TestProseIsNotTakenForAnotherFormat(t *testing.T) {
	for _, text := range []string{
		"Hello, world\nGoodbye, moon", "Sum 1,000 and 2.\nIs it 1,002?", "{name} is a placeholder\nFill it",
		"Define these:\nprompt", "Say hello\nDefine these words: cue, prompt", "Mend this:\n{\"a\":1,}",
		"\"Quoted\"\n\"Quoted too\"", "\"Never closed\nWho said \"no\"?",
	} {
		first, second, _ := strings.Cut(text, "\n")
		assert.Equal(t, []string{"1 " + first, "2 " + second}, brief(mustRead(t, text, options{})))
	}
	assert.Equal(t, []string{"1 a,b", "2 c,d"}, brief(mustRead(t, "a,b\nc,d", options{input: "a.csv", format: "text"})))
}

func TestABodyIsTheRequest(t *testing.T) {
	jobs := mustRead(t, `{"custom_id":"a","url":"/v1/chat/completions","body":{"messages":[],"random_seed":9007199254740993,"stream":true,"stream_options":{}}}
		{"custom_id":"b","body":{"model":"own","input":"x"}}
		{"custom_id":"c","body":{"model":null,"input":"x"}}
		{"custom_id":"d","url":"/v1/agents/completions","body":{"agent_id":"g"}}`, options{model: "m", endpoint: "/v1/embeddings"})
	var got []string
	for _, j := range jobs {
		got = append(got, j.route+" "+string(j.body))
	}
	assert.Equal(t, []string{
		`/v1/chat/completions {"messages":[],"model":"m","random_seed":9007199254740993}`,
		`/v1/embeddings {"input":"x","model":"own"}`,
		`/v1/embeddings {"input":"x","model":"m"}`,
		`/v1/agents/completions {"agent_id":"g"}`,
	}, got)
}

func TestTheDigestStaysTheSame(t *testing.T) {
	assert.Equal(t, "6ae8d854ecd493db", mustRead(t, "Hello", options{model: "m"})[0].Digest, "users' files hold it")
	assert.Equal(t,
		mustRead(t, `{"custom_id":"é",`+chat+`}`, options{})[0].Digest,
		mustRead(t, `{"body": {"messages": [{"content": "caf\u00e9", "role": "user"}]}, "custom_id": "\u00e9"}`, options{})[0].Digest)
}

func TestBadInputIsNamed(t *testing.T) {
	const good = `{"custom_id":"1",` + chat + "}\n"
	table := options{input: "a.csv"}
	for _, c := range []struct {
		text string
		o    options
		want string
	}{
		{"\n \n", options{}, "no prompt"},
		{"caf\xe9", options{}, "-encoding"},
		{"one\x00 and a great deal more", options{}, "not text"},
		{"PK\x03\x04\xe9", options{}, "save it as CSV"},
		{"a", options{format: "xml"}, `not "xml"`},
		{"a", options{endpoint: "/v1/embeddings"}, "-endpoint is for batch files"},

		{"id,text\n1,a", options{}, "looks like CSV"},
		{"Title\nid;prompt\n1;a", options{}, "looks like CSV"},
		{",Unnamed: 0,Question (EN)\n0,0,a", options{}, "looks like CSV"},
		{"prompt\na", options{}, "looks like CSV"},
		{"question\nWhy?\n\"Translate:\ncafé\"", options{}, "looks like CSV"},
		{"1; a\n2; \"b\nc\"", options{}, "looks like CSV"},
		{"id,text\n1,prompt\n2,b", table, `no column is named "prompt" in the header, "id,text"`},
		{"text\nprompt\nb", table, "no column is named"},
		{"prompt,Prompt\na,b", table, "two columns"},
		{"n,prompt\n", table, "no prompt"},
		{"n,prompt,x\n1,a, b,", table, "line 2 has 4 cells"},
		{"n,prompt\n1,a\nb", table, "line 3 has nothing"},
		{"n,prompt\n1,\"a\n2,b", table, "line 2"},
		{"custom_id,prompt\nx,a\nx,b", table, `line 3: the custom_id "x" is on line 2 too`},

		{good + `{"custom_id":1,` + chat + "}", options{}, "line 2: the custom_id 1 is on line 1 too"},
		{good + good[:30], options{}, "line 2: not one whole JSON object"},
		{good[5:] + good, options{}, "line 1: not one whole JSON object"},
		{"[\n" + good + "]", options{}, "line 1: not one whole JSON object"},
		{`{"prompt":"a"}`, options{}, `line 1: no "body"`},
		{`{"custom_id":["a"],` + chat + "}", options{}, `line 1: the "custom_id" ["a"] is neither`},
		{`"x",` + chat + "}\n{" + chat + "}", options{}, "line 1: not one whole JSON object"},
		{`{"custom_id":"1","body":"{}"}`, options{}, `line 1: no "body"`},
		{`{"custom_id":"1","body":{"input":"a"}}`, options{}, "-endpoint /v1/embeddings"},
		{`{"custom_id":"1","body":{"input":"a"}}`, options{endpoint: "/v1/embeddings"}, "names no model"},
		{`{"custom_id":"1","url":"/v1/files",` + chat + "}", options{}, `the route "/v1/files" is not one of`},
	} {
		_, err := read(c.text, c.o)
		assert.ErrorContains(t, err, c.want, "%q", c.text)
	}
}

func TestTheSamples(t *testing.T) {
	for name, want := range map[string]int{"prompts.txt": 4, "prompts.csv": 3, "requests.jsonl": 4} {
		text, err := os.ReadFile(name)
		require.NoError(t, err)
		assert.Len(t, mustRead(t, string(text), options{input: name}), want)
	}
}
