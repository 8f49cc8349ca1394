package provider

import "github.com/hmeter/hmeter/internal/wire/jsonscan"

var coherePaths = lazily(
	under("meta", billedRules), under("response.meta", billedRules), // v1
	under("usage", billedRules), under("delta.usage", billedRules), // v2
	func() rules {
		return rules{
			"is_finished": flagIf(jsonscan.False, continues),
			"event_type":  onType(cohereEvent),
			"type":        onType(cohereEvent),
			"delta.error": flagIfSet(fails),
		}
	},
)

func cohereEvent(e *event, name []byte) {
	switch string(name) {
	case "content-delta":
		e.skip()
	case "stream-end", "message-end":
		e.flags |= ends
	}
}

// billedRules leave out "tokens" and "cached_tokens", which are not the bill.
func billedRules() rules {
	return rules{
		"billed_units.input_tokens":  count(input),
		"billed_units.output_tokens": count(output),
		"billed_units.image_tokens":  count(inputImage),
		"billed_units.images":        count(imageCount),
		"billed_units.search_units":  count(searchUnits),
	}
}

func cohereUsage(a *accumulator) Usage {
	u := inclusive(&a.counts)
	u.Input += u.InputImage
	if u.InputImage == 0 {
		u.Images = a.counts.get(imageCount)
	}
	return u
}
