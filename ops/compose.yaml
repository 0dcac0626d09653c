# Redis, a pool for each role, and Flower. Run ./compose-setup.sh first.
# Each party has its own home and Redis user. They are independent only once they have their own hosts.

x-party: &party
  image: gkr-hnd
  build: {context: .., dockerfile: ops/Dockerfile}
  user: ${OWNER:?run ./compose-setup.sh first}
  init: true
  restart: unless-stopped
  depends_on: [redis]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  redis:
    image: redis:7
    entrypoint: []  # the image's would try to take ownership of a read-only folder
    command: redis-server redis.conf
    user: ${OWNER:?run ./compose-setup.sh first}
    restart: unless-stopped
    working_dir: /etc/gkr-hnd/redis
    volumes: ["./state/redis:/etc/gkr-hnd/redis:ro"]

  # In the client's home: docker compose exec verifier gkr-hnd status
  verifier:
    <<: *party
    command: worker verifier ${VERIFIER_OPTIONS:-}
    env_file: state/client.env
    volumes: ["./state/client:/var/lib/gkr-hnd", &ca "./state/redis/ca.crt:/etc/gkr-hnd/ca.crt:ro"]

  prover:
    <<: *party
    command: worker prover ${PROVER_OPTIONS:-}
    env_file: state/prover.env
    volumes: ["./state/prover:/var/lib/gkr-hnd", *ca]

  evaluator:
    <<: *party
    command: worker evaluator ${EVALUATOR_OPTIONS:-}
    env_file: state/evaluator.env
    volumes: ["./state/evaluator:/var/lib/gkr-hnd", *ca]

  flower:
    <<: *party
    command: flower --address 0.0.0.0 --port 5555
    env_file: state/flower.env
    volumes: ["./state/flower:/var/lib/gkr-hnd", *ca]
    ports: ["127.0.0.1:5555:5555"]
