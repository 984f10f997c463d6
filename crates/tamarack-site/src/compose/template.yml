# Made by: tamarack compose @OPTIONS@@SETTINGS@
#
#   docker compose up --build -d
#   eval "$(docker compose exec -T coordinator tamarack env)"
#
# @LAYOUT@

x-environment: &environment
  TAMARACK_LISTEN: 0.0.0.0:7420
  TAMARACK_METRICS_LISTEN: 0.0.0.0:7423
  TAMARACK_CREDENTIALS: /secrets
  TAMARACK_DATA: /data

x-daemon: &daemon
  image: ${TAMARACK_IMAGE:-tamarack}
  # The image is built here. One of the same name in a registry is somebody else's.
  pull_policy: never
  environment: *environment
  depends_on: {secrets: {condition: service_completed_successfully}}
  # The first probe comes after one interval. Probes cost more than the idle daemons do, so they are no more frequent than that needs.
  healthcheck: {test: [CMD, tamarack, health], start_period: 30s, interval: 10s, timeout: 10s, retries: 2}
  read_only: true
  cap_drop: [ALL]

x-relayer: &relayer
  <<: *daemon
  environment: {<<: *environment, TAMARACK_COORDINATOR: "@ADDRESSES@"}

x-coordinator: &coordinator
  <<: *daemon
  environment:
    <<: *environment
    TAMARACK_PROFILE: @PROFILE@
    TAMARACK_ROOT_KEY: /secrets/root.key
    TAMARACK_S3_LISTEN: 0.0.0.0:7421
    TAMARACK_DASHBOARD_LISTEN: 0.0.0.0:7422
    # These ports are published on the host's loopback only.
    TAMARACK_PLAIN_HTTP: "true"
    TAMARACK_PORT: "@HOST_PORTS@"
  networks: [spine, clients]
  # Compose stops a service before those that it depends on, and a coordinator's last backup needs the racks.
  depends_on:
    secrets: {condition: service_completed_successfully}@RACK_SERVICES@

services:
  # Builds the image, makes certificates and the root key on the first start, and exits.
  secrets:
    image: ${TAMARACK_IMAGE:-tamarack}
    pull_policy: never
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: {BINARY_FROM: "${BINARY_FROM:-source}", BUILDER_IMAGE: "${BUILDER_IMAGE:-rust:1.95-slim}"}
    command: certs /secrets --owner 65532 @OPTIONS@@GIVEN@
    user: "0"
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - authority:/secrets/authority
      - coordinator-secrets:/secrets/coordinator@MOUNTS@

  # A coordinator's ports are gRPC, S3, the dashboard and metrics. To move them, set its two variables.@COORDINATORS@@SERVICES@

networks:
  clients:
  spine: {internal: true}@NETWORKS@

volumes:
  authority:@COORDINATOR_VOLUMES@
  coordinator-secrets:@VOLUMES@
