# From the top of the checkout:
#
#   docker build -f examples/deploy/Dockerfile -t configshield .
FROM golang:1.26-alpine AS build
# With Git and the history, Go records the release in the binary.
RUN apk add --no-cache git
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /caddy ./cmd/caddy

FROM alpine:3.22
RUN apk add --no-cache ca-certificates \
	&& adduser -D -H -u 10001 caddy \
	&& install -d -o caddy -g caddy /data
COPY --from=build /caddy /usr/bin/caddy
COPY examples/deploy/Caddyfile /etc/caddy/Caddyfile

# The volume holds state_dir, and any certificates.
ENV XDG_DATA_HOME=/data XDG_CONFIG_HOME=/data
VOLUME /data
USER 10001
EXPOSE 8080 9180
HEALTHCHECK --interval=10s --start-period=40s CMD wget -q -O /dev/null "http://127.0.0.1:${OPS_PORT:-9180}/ready"
CMD ["caddy", "run", "--config", "/etc/caddy/Caddyfile"]
