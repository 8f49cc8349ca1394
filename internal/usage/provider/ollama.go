package provider

import "github.com/hmeter/hmeter/internal/wire/jsonscan"

var ollamaPaths = lazily(replyRules, func() rules {
	return rules{
		"prompt_eval_count":        count(input),
		"prompt_eval_cached_count": count(cacheRead),
		"eval_count":               count(output),
		"done": func(e *event, v value) {
			if v.Kind == jsonscan.True {
				e.flags |= ends
			} else {
				e.flags |= continues
			}
		},
		"done_reason": onType(func(e *event, reason []byte) {
			if string(reason) == "load" || string(reason) == "unload" {
				e.flags |= free
			}
		}),
	}
})
