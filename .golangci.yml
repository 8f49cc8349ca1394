version: "2"
run:
  timeout: 15m
  allow-serial-runners: true
linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - gochecknoinits
    - gocritic
    - misspell
    - nolintlint
    - unconvert
  settings:
    # The layers of docs/architecture.md: each imports only itself and those before it.
    depguard:
      rules:
        base:
          files: ['**/internal/{base,money,period,version}/**', '!$test']
          list-mode: lax
          deny:
            - pkg: github.com/hmeter/hmeter/
          allow:
            - github.com/hmeter/hmeter/internal/base/
            - github.com/hmeter/hmeter/internal/money
            - github.com/hmeter/hmeter/internal/period
            - github.com/hmeter/hmeter/internal/version
        formats:
          files: ['**/internal/{wire,query}/**', '!$test']
          list-mode: lax
          deny:
            - pkg: github.com/hmeter/hmeter/
          allow:
            - github.com/hmeter/hmeter/internal/base/
            - github.com/hmeter/hmeter/internal/money
            - github.com/hmeter/hmeter/internal/period
            - github.com/hmeter/hmeter/internal/version
            - github.com/hmeter/hmeter/internal/wire
            - github.com/hmeter/hmeter/internal/query
        capture:
          files: ['${base-path}/{attribution,ebpf,pf,store,tlsmitm,tun,internal/capture}/**', '!**/diverttest/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/usage/
            - pkg: github.com/hmeter/hmeter/internal/data/
            - pkg: github.com/hmeter/hmeter/internal/sink
            - pkg: github.com/hmeter/hmeter/internal/engine/
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        usage:
          files: ['**/internal/usage/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/data/
            - pkg: github.com/hmeter/hmeter/internal/sink
            - pkg: github.com/hmeter/hmeter/internal/engine/
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        data:
          files: ['**/internal/data/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/sink
            - pkg: github.com/hmeter/hmeter/internal/engine/
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        sink:
          files: ['**/internal/sink/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/engine/
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        engine:
          files: ['**/internal/engine/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        daemon:
          files: ['**/internal/daemon/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/cli/
            - pkg: github.com/hmeter/hmeter/internal/lab
        cli:
          files: ['**/internal/cli/**', '!**/cli/demo/**', '!$test']
          deny:
            - pkg: github.com/hmeter/hmeter/internal/engine/
            - pkg: github.com/hmeter/hmeter/internal/daemon
            - pkg: github.com/hmeter/hmeter/internal/lab
    gocritic:
      disable-all: true
      enabled-checks: [initClause]
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    # Closing what was only read, and printing to a terminal, have no useful error.
    presets: [std-error-handling]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
