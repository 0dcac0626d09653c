# A provider and a customer. Each party runs its own service, on its own host; docs/deployment.md has the commands.

x-party: &party
  image: gkr-hnd
  build: {context: .., dockerfile: ops/Dockerfile}
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # ADDRESS is what customers dial. The default suits only the customer below, on the same host.
  provider:
    <<: *party
    command: provide --listen 0.0.0.0:7379 --address ${ADDRESS:-provider:7379} ${MODELS:-hnd-tiny}
    ports: ["7379:7379"]
    volumes: ["provider:/var/lib/gkr-hnd"]

  # Join first: docker compose run --rm -T customer join - <invitation
  customer:
    <<: *party
    command: up
    volumes: ["customer:/var/lib/gkr-hnd"]

volumes:
  provider:
  customer:
