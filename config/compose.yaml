# From the repository's root:
#   docker compose -f config/compose.yaml run --rm svalinn init
#   docker compose -f config/compose.yaml up -d
name: svalinn
services:
  svalinn:
    build: ..
    restart: unless-stopped
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      options: { max-size: 10m, max-file: "3" }
volumes:
  data:
