package provider

import (
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/wire"
)

func TestSamplesShareABudgetAndGiveItBack(t *testing.T) {
	request := []byte(`{"messages":[{"content":"` + strings.Repeat(" word", 60_000) + `"}]}`)
	calls, held := make([]*Call, 40), 0
	for i := range calls {
		c := NewCall(Target{Endpoint: Endpoint{Shape: Chat}}, nil, nil)
		c.RequestBody(request)
		c.RequestEnd()
		c.Response(&wire.Response{Status: 200})
		c.ResponseBody([]byte("data: {\"choices\":[{\"delta\":{\"content\":\"Hi\"}}]}\n\ndata: [DONE]\n\n"))
		calls[i], held = c, held+c.request.sample.held
	}
	if want := (sharedChunks + len(calls)) * chunkSize; held != want {
		t.Errorf("%d bytes are held, want %d", held, want)
	}
	for i, c := range calls {
		if i < len(calls)-1 {
			c.End(Damaged)
			continue
		}
		o := c.End(Whole)
		o.Estimate.Run(&o.Usage, MaxEstimate)
		if o.Usage.Input < 59_900 || o.Usage.Input > 60_100 {
			t.Errorf("from one chunk the estimate is %d, want about 60000", o.Usage.Input)
		}
	}
	if n := sharedInUse.Load(); n != 0 {
		t.Errorf("%d chunks were not given back", n)
	}
}
