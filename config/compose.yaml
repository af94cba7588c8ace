# From the repository's root:
#   docker compose -f config/compose.yaml run --rm svalinn init
#   docker compose -f config/compose.yaml up -d
name: svalinn
services:
  svalinn:
    build: ..
    restart: unless-stopped
    # A policy server steps out of its rooms first, which a rate limit makes slow.
    stop_grace_period: 10m
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      options: { max-size: 10m, max-file: "3" }
volumes:
  data:
