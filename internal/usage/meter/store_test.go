package meter

import (
	"path/filepath"
	"testing"

	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
	"github.com/hmeter/hmeter/store"
)

func TestRepeatsAreCountedOnceAcrossRestarts(t *testing.T) {
	finished := func(id string) []string { return []string{response(id, `"status":"completed",`+responseUsage)} }
	poll := fixture{url: "GET " + responsesURL + "/a", reply: finished("a")}
	download := fixture{
		url: "GET api.anthropic.com/v1/messages/batches/b/results", frame: ndjson,
		reply: []string{`{"result":{"message":` + message(sonnet, `{"input_tokens":1,"output_tokens":7}`) + `}}`},
	}
	path := filepath.Join(t.TempDir(), "hmeter.db")
	for _, run := range [][]fixture{
		{{url: responsesURL, frame: sse, reply: []string{created("a")}, cut: true}, poll, poll, download, {url: responsesURL, reply: finished("b")}},
		{poll, download, {url: "GET " + responsesURL + "/b", reply: finished("b")}},
	} {
		w, err := store.OpenWriter(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, f := range run {
			for _, r := range newRig().play("", wiretest.HTTP1(f.call())) {
				w.Put(r)
			}
		}
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}
	}
	var records, output int64
	for r, err := range store.NewReader(path).Records(t.Context(), query.Filter{}) {
		if err != nil {
			t.Fatal(err)
		}
		records, output = records+1, output+r.Output
	}
	if records != 8 || output != 2*responseCounts.Output+7 {
		t.Errorf("%d records with %d output tokens, want 8 with two responses and one result", records, output)
	}
}
