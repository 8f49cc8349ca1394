package live

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

const topInterval = 500 * time.Millisecond

// Top shows the calls in flight and the spend per hour until the user quits.
// If w is not a terminal, it writes them once.
func Top(ctx context.Context, r *store.Reader, f query.Filter, zone *time.Location, w io.Writer) error {
	m := &topModel{ctx: ctx, watcher: &watcher{reader: r, filter: f}, zone: zone, screen: tty.Of(w)}
	var err error
	if m.view, err = m.watcher.refresh(ctx, time.Now().In(zone)); err != nil {
		return err
	}
	if !m.screen.Terminal {
		_, err = fmt.Fprintln(w, strings.Join(m.view.draw(m.screen, 0), "\n"))
		return err
	}
	_, err = tea.NewProgram(m, tea.WithContext(ctx), tea.WithOutput(w), tea.WithFPS(10)).Run()
	return err
}

// topModel is the Bubble Tea model of `top`.
type topModel struct {
	ctx     context.Context
	watcher *watcher // used only by the one refresh that is under way
	zone    *time.Location

	screen tty.Screen
	height int
	view   *topView
	err    error
	paused bool
}

type refreshed struct {
	view *topView
	err  error
}

func (m *topModel) Init() tea.Cmd {
	return tea.Tick(topInterval, func(now time.Time) tea.Msg {
		view, err := m.watcher.refresh(m.ctx, now.In(m.zone))
		return refreshed{view, err}
	})
}

func (m *topModel) Update(msg tea.Msg) (tea.Model, tea.Cmd) {
	switch msg := msg.(type) {
	case refreshed:
		m.err = msg.err
		if m.err == nil && !m.paused {
			m.view = msg.view
		}
		return m, m.Init()
	case tea.WindowSizeMsg:
		m.screen.Width, m.height = msg.Width, msg.Height
	case tea.KeyPressMsg:
		switch msg.String() {
		case "q", "esc", "ctrl+c":
			return m, tea.Quit
		case "ctrl+z":
			return m, tea.Suspend
		case "space", "p":
			m.paused = !m.paused
		}
	}
	return m, nil
}

func (m *topModel) View() tea.View {
	keys := "q quit · space pause"
	if long := keys + " · per hour: pace of the last 5 minutes"; m.screen.Width == 0 || tty.Width(long) <= m.screen.Width {
		keys = long
	}
	foot := m.screen.Paint(tty.Faint, keys)
	if m.err != nil {
		foot = m.screen.Paint(tty.Red, safetext.Line(m.err.Error()))
	} else if m.paused {
		foot = m.screen.Paint(tty.Yellow, "paused; space resumes")
	}
	lines := m.view.draw(m.screen, max(m.height-2, 1))
	for len(lines) < m.height-1 {
		lines = append(lines, "")
	}
	view := tea.NewView(strings.Join(append(lines, foot), "\n"))
	view.AltScreen = true
	return view
}
