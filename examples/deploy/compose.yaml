# Two nodes that share one Redis. README.md says how to start them.
x-node: &node
  build:
    context: ../..
    dockerfile: examples/deploy/Dockerfile
  environment:
    SOURCE_URL: ${SOURCE_URL:?the address of your origin}
    SHIELD_TOKEN: ${SHIELD_TOKEN:?a secret for the control API}
    REDIS_URL: redis://:${REDIS_PASSWORD:?a password of letters and digits}@redis:6379
  # A node starts and serves without Redis, so it does not wait for it to be up.
  depends_on: [redis]
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  stop_grace_period: 30s

services:
  edge-1:
    <<: *node
    ports: ["8081:8080", "127.0.0.1:9181:9180"]
    volumes: ["edge-1:/data"]

  edge-2:
    <<: *node
    ports: ["8082:8080", "127.0.0.1:9182:9180"]
    volumes: ["edge-2:/data"]

  redis:
    image: redis:7-alpine
    command:
      - redis-server
      - --requirepass
      - ${REDIS_PASSWORD:?a password of letters and digits}
      - --appendonly
      - "yes"
      - --maxmemory
      - 1gb
      - --maxmemory-policy
      - noeviction
    restart: unless-stopped
    volumes: ["redis:/data"]

# Each node needs a state_dir of its own.
volumes:
  edge-1:
  edge-2:
  redis:
