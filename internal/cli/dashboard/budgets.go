package dashboard

import (
	"context"

	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/money"
)

type budgets struct {
	Budgets []budgetStatus `json:"budgets"`
}

type budgetStatus struct {
	budget.Summary
	Left money.USD `json:"left_usd"` // negative past the limit; an upper bound if the spend is too low
}

func (s *snapshot) budgets(ctx context.Context, req *request) (*budgets, error) {
	if s.local == nil {
		return nil, errLocalOnly
	}
	all, err := budget.Summaries(ctx, s.local, req.now)
	v := &budgets{[]budgetStatus{}}
	for _, b := range all {
		b.Since, b.Until = b.Since.In(req.zone()), b.Until.In(req.zone())
		v.Budgets = append(v.Budgets, budgetStatus{b, b.Limit - b.Spent})
	}
	return v, err
}
