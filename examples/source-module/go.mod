module example.com/configshield-jsonfile

go 1.26.0

require (
	github.com/caddyserver/caddy/v2 v2.11.9
	github.com/configshield/configshield v0.0.0-00010101000000-000000000000
)

replace github.com/configshield/configshield => ../..
