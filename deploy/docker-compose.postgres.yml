# Two coordinators on PostgreSQL, for a new cluster:
#
#   export TAMARACK_COORDINATORS=coordinator:7420,coordinator2:7420
#   docker compose -f docker-compose.yml -f deploy/docker-compose.postgres.yml up --build -d
#   eval "$(docker compose exec -T coordinator tamarack env)"
#   export TAMARACK_ENDPOINT=$TAMARACK_ENDPOINT,127.0.0.1:7424
#
# The database has no network. The coordinators reach it through a socket in a volume that only they
# share, so there is no password to keep.

x-coordinator: &coordinator
  depends_on:
    secrets: {condition: service_completed_successfully}
    database: {condition: service_healthy}
  environment: &environment
    TAMARACK_METADATA: postgres://postgres@%2Fdatabase/postgres

services:
  database:
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment: {POSTGRES_HOST_AUTH_METHOD: trust}
    network_mode: none
    # While it sets itself up, the server listens only on the socket.
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1], interval: 3s, retries: 40}
    volumes: ["database:/var/lib/postgresql/data", "database-socket:/var/run/postgresql"]

  coordinator:
    <<: *coordinator
    volumes: ["database-socket:/database"]

  coordinator2:
    <<: *coordinator
    image: ${TAMARACK_IMAGE:-tamarack}
    command: coordinator --name coordinator2
    environment:
      <<: *environment
      TAMARACK_LISTEN: 0.0.0.0:7420
      TAMARACK_S3_LISTEN: 0.0.0.0:7421
      TAMARACK_DASHBOARD_LISTEN: 0.0.0.0:7422
      TAMARACK_METRICS_LISTEN: 0.0.0.0:7423
      TAMARACK_CREDENTIALS: /secrets
      TAMARACK_ROOT_KEY: /secrets/root.key
    healthcheck: {test: [CMD, tamarack, health], start_period: 30s, interval: 3m, timeout: 5s, retries: 1}
    read_only: true
    cap_drop: [ALL]
    networks: [spine, clients]
    ports: ["127.0.0.1:7424-7427:7420-7423"]
    volumes: ["coordinator-secrets:/secrets:ro", "database-socket:/database"]

volumes:
  database:
  database-socket:
