version: "2"

run:
  timeout: 20m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocheckcompilerdirectives
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        libraries:
          files: ["${base-path}/internal/lib/**"]
          list-mode: lax
          allow: [github.com/configshield/configshield/internal/lib/]
          deny:
            - pkg: github.com/configshield/configshield
              desc: a library in internal/lib imports nothing of ours but other such libraries
        test-support:
          files:
            - "!$test"
            - "!${base-path}/bench/**"
            - "!${base-path}/e2e/**"
            - "!${base-path}/internal/testing/**"
          deny:
            - pkg: github.com/configshield/configshield/internal/testing
              desc: only tests, bench and e2e import internal/testing
        fasthttp:
          files: ["!${base-path}/internal/direct/**"]
          deny:
            - pkg: github.com/valyala/fasthttp
              desc: only internal/direct imports fasthttp
        caddy:
          files:
            - "!${base-path}/*.go"
            - "!${base-path}/bench/**"
            - "!${base-path}/caddymodule/**"
            - "!${base-path}/cmd/**"
          deny:
            - pkg: github.com/caddyserver/caddy
              desc: only caddymodule plugs into Caddy
            - pkg: github.com/configshield/configshield/caddymodule
              desc: it brings Caddy with it
            - pkg: github.com/configshield/configshield$
              desc: it brings Caddy with it
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,*testing.B,testing.TB"
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: errorf
        - name: exported
          arguments: [disableStutteringCheck]
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming
  exclusions:
    presets:
      - std-error-handling # the errors of Close, Flush and printing
    paths:
      - node_modules

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/configshield/configshield

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
