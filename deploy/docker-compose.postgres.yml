# The three coordinators on PostgreSQL, for a new cluster:
#
#   docker compose -f docker-compose.yml -f deploy/docker-compose.postgres.yml up --build -d
#   eval "$(docker compose exec -T coordinator tamarack env)"
#
# The database has no network. The coordinators reach it through a socket in a volume that only they
# share, so there is no password to keep.

x-coordinator: &coordinator
  depends_on:
    secrets: {condition: service_completed_successfully}
    database: {condition: service_healthy}
  environment:
    TAMARACK_METADATA: postgres://postgres@%2Fdatabase/postgres
  volumes: ["database-socket:/database"]

services:
  database:
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment: {POSTGRES_HOST_AUTH_METHOD: trust}
    network_mode: none
    # While it sets itself up, the server listens only on the socket.
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1], interval: 3s, retries: 40}
    volumes: ["database:/var/lib/postgresql/data", "database-socket:/var/run/postgresql"]

  coordinator: *coordinator
  coordinator2: *coordinator
  coordinator3: *coordinator

volumes:
  database:
  database-socket:
