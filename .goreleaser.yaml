# scripts/release runs this. scripts/check-release tries what it makes.
version: 2
project_name: configshield

before:
  hooks:
    # The unit is written for a binary that was installed by hand.
    - sh -c 'mkdir -p .tools && sed s,/usr/local/bin/,/usr/bin/, examples/deploy/configshield.service >.tools/configshield.service'

builds:
  - main: ./cmd/caddy
    binary: caddy
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    env: [CGO_ENABLED=0]
    # The flags and tags of xcaddy and of Caddy's own releases. Go records the release.
    flags: [-trimpath, -buildvcs=true]
    tags: [nobadger, nomysql, nopgx]
    ldflags: [-s -w]

snapshot:
  version_template: '{{ trimprefix .Env.RELEASE "v" }}'

archives:
  - wrap_in_directory: true
    # With these, "./caddy run" does what the README says.
    files: [LICENSE, README.md, CHANGELOG.md, Caddyfile, docs, examples]

checksum:
  name_template: checksums.txt

nfpms:
  - formats: [deb]
    description: |-
      Caddy with an edge cache for per-team JSON configuration
      Configshield serves each team's configuration from memory, and goes on
      serving it while the origin, Redis and S3 are down.
    maintainer: The Configshield maintainers
    license: Apache-2.0
    section: httpd
    dependencies: [ca-certificates, systemd | systemd-sysusers]
    # Both are /usr/bin/caddy, and two Caddys would share one admin port.
    conflicts: [caddy]
    contents:
      - src: .tools/configshield.service
        dst: /usr/lib/systemd/system/configshield.service
        file_info: { mode: 0644 }
      - src: scripts/debian/sysusers.conf
        dst: /usr/lib/sysusers.d/configshield.conf
        file_info: { mode: 0644 }
      - src: scripts/debian/Caddyfile
        dst: /etc/configshield/Caddyfile
        type: config|noreplace
        file_info: { mode: 0644 }
      - src: scripts/debian/variables
        dst: /etc/configshield/configshield.env
        type: config|noreplace
        file_info: { mode: 0600 }
      - src: examples/deploy/Caddyfile
        dst: /usr/share/doc/configshield/examples/Caddyfile
        file_info: { mode: 0644 }
      - src: LICENSE
        dst: /usr/share/doc/configshield/copyright
        file_info: { mode: 0644 }
    scripts:
      postinstall: scripts/debian/postinst
      preremove: scripts/debian/prerm
      postremove: scripts/debian/postrm
