# One daemon, with its queue in a volume. docs/container.md has the steps.
services:
  hookspool:
    image: localhost/hookspool
    pull_policy: never
    restart: unless-stopped
    environment:
      HOOKSPOOL_TOKEN: ${HOOKSPOOL_TOKEN:?make one with hookspool secret}
    ports:
      - "127.0.0.1:9410:9410"
    volumes:
      - data:/var/lib/hookspool
      - ./conf.d:/etc/hookspool/conf.d:ro
    read_only: true
    tmpfs:
      - /run/hookspool:uid=65532,gid=65532
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than limits.shutdown_timeout, so that a stop repeats no delivery.
    stop_grace_period: 20s

volumes:
  data:
