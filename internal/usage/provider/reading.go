package provider

import (
	"cmp"
	"math/bits"
	"strconv"
	"strings"

	"github.com/hmeter/hmeter/internal/money"
)

// State says how far a call's counts can be relied on.
type State string

// The states, spelt as they are stored.
const (
	Reported  State = "reported"
	Partial   State = "partial"
	Estimated State = "estimated"
	Missing   State = "missing"
	None      State = "none"
)

// Ending says how an exchange ended.
type Ending uint8

// The endings.
const (
	InFlight Ending = iota // it has not
	Whole
	Cut     // either side stopped early
	Damaged // the rest could not be read
)

// An Outcome is what was learnt of one call. Its strings are as they were sent,
// and have not been checked for secrets.
type Outcome struct {
	State State
	Model string
	Usage Usage
	// Counted says that Usage holds counts, or will once Estimate has run.
	Counted bool
	// Estimate, if set, is work that remains. Its receiver must run it.
	Estimate *Estimate

	ResponseID string // set only if the response can be fetched again
	Container  string // the code interpreter's, which is billed once however often it is used
	Session    string
	Quotas     []Quota
	Problem    string // what went wrong, in our own words
}

// A reading gathers the documents of one call's reply.
type reading struct {
	format   *format
	provider string
	endpoint Endpoint
	asked    string // the model that the request named
	fallback string // the model that a header named
	site     site

	counts    counts
	fees      counts
	passes    []pass
	imageTool *counts
	labels    [numLabels]string
	quotas    []Quota
	flags     flag
	errors    int  // documents that reported an error
	final     bool // the counts are the provider's last word
}

// kept lists the labels that outlive their document. Of each the last one holds.
const kept = 1<<modelName | 1<<servedModel | 1<<serviceTier | 1<<speed | 1<<geo | 1<<routedTo | 1<<status |
	1<<container | 1<<imageModel | 1<<responseID

func (r *reading) is(f flag) bool { return r.flags&f != 0 }

// absorb takes in one document.
func (r *reading) absorb(e *event) {
	r.flags |= e.flags
	r.keepLabels(e, kept)
	if e.is(fails) {
		r.errors++
	}
	if e.rare != nil {
		if tool := &e.rare.imageTool; tool.get(input)+tool.get(output) > 0 {
			r.imageTool = tool
		}
		if quotas := e.rare.quotas(); quotas != nil {
			r.quotas = quotas
		}
	}
	r.fees.overlay(&e.fees)
	if e.is(hasChoice) && !r.is(ends) {
		r.final = false // usage that is followed by more text was not the last
	}
	if !e.usage.reported() || r.isPadding(e) || r.isBareTotal(e) {
		return
	}
	if !r.format.patches {
		r.counts.set = 0
	}
	r.counts.overlay(&e.usage)
	if e.passes != nil {
		r.passes = e.passes
	}
	r.final = !r.format.running || r.is(ends) || r.endpoint.Shape == Chat && !e.is(hasChoice)
	r.keepLabels(e, 1<<cost|1<<upstreamCost|1<<costTicks)
}

// isPadding says whether an event has zeros where OpenAI would send null.
func (r *reading) isPadding(e *event) bool {
	return e.framed && e.usage.get(input)+e.usage.get(output)+e.usage.get(total) == 0 &&
		(r.endpoint.Shape == Chat || r.endpoint.Shape == Responses && !e.is(ends))
}

// isBareTotal says whether an event gives a sum of input and output but neither
// part, which cannot be priced.
func (r *reading) isBareTotal(e *event) bool {
	return !e.usage.has(input) && !e.usage.has(output) && (r.endpoint.Shape == Chat || r.endpoint.Shape == Responses)
}

func (r *reading) keepLabels(e *event, which uint32) {
	for left := e.known & which; left != 0; left &= left - 1 {
		if l := bits.TrailingZeros32(left); len(e.labels[l]) > 0 && string(e.labels[l]) != r.labels[l] {
			r.labels[l] = string(e.labels[l])
		}
	}
}

func (r *reading) model() string {
	name, _ := r.naming()
	return name
}

// naming picks the model's name, and says whether it is only an alias.
func (r *reading) naming() (name string, alias bool) {
	name = cmp.Or(r.labels[servedModel], r.labels[modelName], r.fallback)
	// Bedrock's rates depend on a prefix that only the path has.
	if name == "" || r.endpoint.Shape == Invoke {
		name, alias = r.endpoint.Model, r.endpoint.Alias
	}
	if name == "" {
		name, alias = r.asked, r.provider == "azure" && r.asked != ""
	}
	return name, alias
}

// outcome judges what has been read. A reply is short if it stopped before its end.
func (r *reading) outcome(short, onlyErrors bool) Outcome {
	o := Outcome{Counted: r.counts.reported(), Quotas: r.quotas, Container: r.labels[container]}
	if r.is(fails) {
		o.Problem = "the provider reported an error"
	}
	switch {
	case r.is(free):
		o.State, o.Counted = None, false
	case r.is(absurd):
		o.State, o.Counted, o.Problem = Missing, false, "the reported counts are not plausible"
	case o.Counted && r.final && (r.counts.has(input) || !r.format.patches):
		o.State = Reported
	case o.Counted:
		o.State = Partial
	case onlyErrors, r.endpoint.Fetch:
		o.State = None
	case short && !r.is(fails):
		o.State = Partial
	default:
		o.State = Missing
	}
	if o.Counted {
		o.Usage = r.format.usage(r)
		r.charge(&o)
	}
	r.describe(&o)
	return o
}

// describe adds all that is not a count.
func (r *reading) describe(o *Outcome) {
	u := &o.Usage
	o.Model, u.Alias = r.naming()
	u.Tier, u.Speed = plainTier(r.labels[serviceTier]), plainTier(r.labels[speed])
	u.Geo, u.Via = cmp.Or(r.site.geo, keyword(r.labels[geo])), cmp.Or(r.site.via, keyword(r.labels[routedTo]))
	if u.Geo == "global" || u.Geo == "not_available" {
		u.Geo = ""
	}
	if r.format.batch {
		u.Tier = "batch"
	}
	u.fit()
	for i := range u.Passes {
		u.Passes[i].Usage.fit()
	}
	again := r.endpoint.Fetch || r.endpoint.Shape == Responses && (r.is(background) || !r.is(unstored))
	if id := r.labels[responseID]; again && id != "" {
		o.ResponseID = r.provider + ":" + id
	}
}

// maxCharge is the most that one call is believed to cost.
const maxCharge = 100_000 * money.Dollar

// charge adds the cost that the provider reported. A running one leaves out fees.
func (r *reading) charge(o *Outcome) {
	var amount money.USD
	var err error
	switch {
	case o.State != Reported:
		return
	case r.labels[costTicks] != "":
		var ticks int64
		ticks, err = strconv.ParseInt(r.labels[costTicks], 10, 64)
		amount = money.USD(ticks)
	case r.labels[cost] != "":
		amount, err = money.Parse(r.labels[cost])
	default:
		return
	}
	if err != nil || amount < 0 || amount > maxCharge {
		return
	}
	if r.is(ownKey) {
		upstream, err := money.Parse(r.labels[upstreamCost])
		if err != nil || upstream < 0 || upstream > maxCharge {
			return
		}
		amount += upstream
	}
	o.Usage.Charged = &amount
}

func plainTier(reported string) string {
	switch tier := strings.TrimPrefix(keyword(reported), "on_demand_"); tier {
	case "standard", "default", "auto", "on_demand", "unspecified", "traffic_type_unspecified":
		return ""
	default:
		return tier
	}
}

// keyword bounds a word of the provider's that is stored with the usage.
func keyword(s string) string {
	return strings.ToLower(strings.ToValidUTF8(s[:min(len(s), 32)], ""))
}

// A site is what a call's address says about its price.
type site struct{ geo, via string }

func siteOf(host, path string) site {
	switch {
	case host == ollamaHost:
		return site{via: "cloud"}
	case host == "router.huggingface.co":
		if first, _, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/"); first != "v1" {
			return site{via: keyword(first)}
		}
	case host != "mtls.api.openai.com":
		for _, suffix := range [...]string{".api.openai.com", "-aiplatform.googleapis.com", ".rep.googleapis.com"} {
			if region, ok := strings.CutSuffix(host, suffix); ok {
				return site{geo: keyword(strings.TrimPrefix(region, "aiplatform."))}
			}
		}
	}
	return site{}
}
