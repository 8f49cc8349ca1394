package report

import (
	"bufio"
	_ "embed"
	"html"
	"io"
	"strconv"
	"strings"
)

//go:embed statement.css
var statementStyle string

// Markup is HTML that the source spells out. A string variable does not convert
// to it by itself, so captured text cannot be taken for it.
type markup string

// A page writes HTML. With html/template a long statement would take seconds, and
// its reflection keeps the linker from dropping any unused method, which slows
// the start of every command.
type page struct{ *bufio.Writer }

// write puts each text, escaped, in the place of the next "{}". That must lie
// between tags or in a quoted attribute that holds no URL or script.
func (p page) write(m markup, texts ...string) {
	rest := string(m)
	for _, text := range texts {
		var before string
		before, rest, _ = strings.Cut(rest, "{}")
		_, _ = p.WriteString(before) // Flush returns the error
		_, _ = p.WriteString(html.EscapeString(text))
	}
	_, _ = p.WriteString(rest)
}

func (st *statement) write(w io.Writer) error {
	p := page{bufio.NewWriterSize(w, 64<<10)}
	title := "LLM usage statement"
	if st.title != "" {
		title += ": " + st.title
	}
	p.write(`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{}, {}</title>
`, title, st.period)
	p.write("<style>\n" + markup(statementStyle) + "</style>\n</head>\n<body>\n<main>\n<header>\n  <div>\n    ")
	if st.title != "" {
		p.write(`<p class="label">LLM usage statement</p><h1>{}</h1>`, st.title)
	} else {
		p.write(`<h1>LLM usage statement</h1>`)
	}
	p.write(`
    <p class="soft">{} · issued {}</p>
  </div>
  <div class="due"><p class="label">Total</p><strong id="total">{}</strong></div>
</header>
`, st.period, st.issued, st.due)
	if st.chart != nil {
		st.chart.write(p)
	}
	if st.lines != nil {
		st.writeTable(p)
	} else {
		p.write("<p>There were no model calls in this period.</p>\n")
	}
	p.write("<ul>\n")
	for _, note := range st.notes {
		p.write("  <li>{}</li>\n", note)
	}
	p.write("</ul>\n</main>\n</body>\n</html>\n")
	return p.Flush()
}

func (c *chart) write(p page) {
	p.write(`<figure>
  <figcaption><span>Cost by {}</span><span>highest {}</span></figcaption>
  <div class="bars" role="img" aria-label="Cost by {} from {} to {}">`, c.unit, c.peak, c.unit, c.first, c.last)
	for _, bar := range c.bars {
		p.write(`<div title="{}"><i style="height: {}%"></i></div>`, bar.label, strconv.FormatFloat(bar.percent, 'f', -1, 64))
	}
	p.write(`</div>
  <div class="axis"><span>{}</span><span>{}</span></div>
</figure>
`, c.first, c.last)
}

func (st *statement) writeTable(p page) {
	p.write("<div class=\"scroll\">\n<table>\n  <thead>\n    <tr>")
	for _, head := range st.heads {
		p.write(`<th class="name">{}</th>`, head)
	}
	p.write(`<th>Calls</th><th class="tokens">Input</th><th class="tokens">Cached</th><th class="tokens">Output</th>`)
	if st.hasPlan {
		p.write(`<th>On plan</th>`)
	}
	p.write("<th>Amount</th></tr>\n  </thead>\n  <tbody>\n")
	usage := func(l *statementLine) {
		p.write(`<td>{}</td><td class="tokens">{}</td><td class="tokens">{}</td><td class="tokens">{}</td>`, l.calls, l.input, l.cached, l.output)
		if st.hasPlan {
			p.write(`<td class="soft">{}</td>`, l.plan)
		}
	}
	for keys, l := range st.lines {
		p.write("    <tr>")
		for _, key := range keys {
			p.write(`<td class="name" title="{}">{}</td>`, key, key)
		}
		usage(&l)
		p.write("<td class=\"amount\">{}</td></tr>\n", l.amount)
	}
	p.write("  </tbody>\n  <tfoot>\n")
	foot := func(name string, l statementLine) {
		p.write(`    <tr><th class="name" colspan="{}">{}</th>`, strconv.Itoa(len(st.heads)), name)
		usage(&l)
		p.write("<td>{}</td></tr>\n", l.amount)
	}
	if st.markup == "" {
		foot("Total", st.sum)
	} else {
		foot("Subtotal", st.sum)
		foot("Markup, "+st.markupRate+"%", statementLine{amount: st.markup})
		foot("Total", statementLine{amount: st.due})
	}
	p.write("  </tfoot>\n</table>\n</div>\n")
}
