package store

import (
	"database/sql"
	"strings"

	"github.com/hmeter/hmeter/internal/query"
)

var fieldColumns = [...]string{
	query.ProjectField: "project", query.ModelField: "model", query.HostField: "host", query.MethodField: "method",
	query.DstField: "dst", query.StatusField: "status", query.PIDField: "pid", query.CostField: "cost",
	query.FailedField: "(error <> '')", query.WebSocketField: "websocket",
}

// maxListed bounds the names that are written into one statement.
const maxListed = 2000

// A narrowing writes a condition as SQL. Testing a record there takes a fortieth
// of the time of reading it.
type narrowing struct {
	tx     *sql.Tx
	values map[query.Field][]string // those that occur
	args   []any
	err    error
}

// narrow returns SQL that is true of every record that may satisfy c.
func narrow(tx *sql.Tx, c query.Condition) (clause string, args []any, err error) {
	n := narrowing{tx: tx, values: map[query.Field][]string{}}
	clause = n.write(c, true)
	return clause, n.args, n.err
}

// write gives a part that SQL cannot test the truth value fallback.
func (n *narrowing) write(c query.Condition, fallback bool) string {
	switch c.Op {
	case query.AllOf:
		return n.join(c.Parts, " AND ", fallback)
	case query.AnyOf:
		return n.join(c.Parts, " OR ", fallback)
	case query.Not:
		return "NOT (" + n.write(c.Parts[0], !fallback) + ")"
	case query.Between:
		n.args = append(n.args, c.Min, c.Max)
		return "(" + fieldColumns[c.Field] + " BETWEEN ? AND ?) IS TRUE"
	case query.Text:
		args := n.args
		for _, value := range n.valuesOf(c.Field) {
			if c.Matches(value) {
				args = append(args, value)
			}
		}
		if marks := strings.Repeat(",?", len(args)-len(n.args)); len(args) <= maxListed {
			n.args = args
			return fieldColumns[c.Field] + " IN (" + strings.TrimPrefix(marks, ",") + ")"
		}
	}
	if fallback {
		return "TRUE"
	}
	return "FALSE"
}

// join halves the list, since SQLite limits the depth of an expression.
func (n *narrowing) join(parts []query.Condition, op string, fallback bool) string {
	if len(parts) == 1 {
		return n.write(parts[0], fallback)
	}
	half := len(parts) / 2
	return "(" + n.join(parts[:half], op, fallback) + op + n.join(parts[half:], op, fallback) + ")"
}

func (n *narrowing) valuesOf(f query.Field) []string {
	if n.values[f] == nil && n.err == nil {
		n.err = each(n.tx, func(rows *sql.Rows) error {
			var value string
			err := rows.Scan(&value)
			n.values[f] = append(n.values[f], value)
			return err
		}, "SELECT DISTINCT "+fieldColumns[f]+" FROM contexts WHERE project IS NOT NULL") // without the blank rows of dropContexts
	}
	return n.values[f]
}
