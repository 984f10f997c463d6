# Made by: tamarack compose --profile laptop --racks 5 --nodes-per-rack 3 --relayers-per-rack 1 --coordinators 3
#
#   docker compose up --build -d
#   eval "$(docker compose exec -T coordinator tamarack env)"
#
# Each rack has a network of its own. Only the relayers and the coordinators join the spine.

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
  environment: {<<: *environment, TAMARACK_COORDINATOR: "coordinator:7420,coordinator2:7420,coordinator3:7420"}

x-coordinator: &coordinator
  <<: *daemon
  environment:
    <<: *environment
    TAMARACK_PROFILE: laptop
    TAMARACK_ROOT_KEY: /secrets/root.key
    TAMARACK_S3_LISTEN: 0.0.0.0:7421
    TAMARACK_DASHBOARD_LISTEN: 0.0.0.0:7422
    # These ports are published on the host's loopback only.
    TAMARACK_PLAIN_HTTP: "true"
    TAMARACK_PORT: "${TAMARACK_PORT:-7420},${TAMARACK_PORT2:-7424},${TAMARACK_PORT3:-7428}"
  networks: [spine, clients]
  # Compose stops a service before those that it depends on, and a coordinator's last backup needs the racks.
  depends_on:
    secrets: {condition: service_completed_successfully}
    r1-relayer: {condition: service_started}
    r1n1: {condition: service_started}
    r1n2: {condition: service_started}
    r1n3: {condition: service_started}
    r2-relayer: {condition: service_started}
    r2n1: {condition: service_started}
    r2n2: {condition: service_started}
    r2n3: {condition: service_started}
    r3-relayer: {condition: service_started}
    r3n1: {condition: service_started}
    r3n2: {condition: service_started}
    r3n3: {condition: service_started}
    r4-relayer: {condition: service_started}
    r4n1: {condition: service_started}
    r4n2: {condition: service_started}
    r4n3: {condition: service_started}
    r5-relayer: {condition: service_started}
    r5n1: {condition: service_started}
    r5n2: {condition: service_started}
    r5n3: {condition: service_started}

services:
  # Builds the image, makes certificates and the root key on the first start, and exits.
  secrets:
    image: ${TAMARACK_IMAGE:-tamarack}
    pull_policy: never
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: {BINARY_FROM: "${BINARY_FROM:-source}", BUILDER_IMAGE: "${BUILDER_IMAGE:-rust:1.95-slim}"}
    command: certs /secrets --owner 65532 --profile laptop --racks 5 --nodes-per-rack 3 --relayers-per-rack 1 --coordinators 3
    user: "0"
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - authority:/secrets/authority
      - coordinator-secrets:/secrets/coordinator
      - r1-secrets:/secrets/r1
      - r2-secrets:/secrets/r2
      - r3-secrets:/secrets/r3
      - r4-secrets:/secrets/r4
      - r5-secrets:/secrets/r5

  # A coordinator's ports are gRPC, S3, the dashboard and metrics. To move them, set its two variables.
  coordinator:
    <<: *coordinator
    command: coordinator --name coordinator
    ports: ["127.0.0.1:${TAMARACK_PORT:-7420}-${TAMARACK_LAST_PORT:-7423}:7420-7423"]
    volumes: ["coordinator:/data", "coordinator-secrets:/secrets:ro"]
  coordinator2:
    <<: *coordinator
    command: coordinator --name coordinator2
    ports: ["127.0.0.1:${TAMARACK_PORT2:-7424}-${TAMARACK_LAST_PORT2:-7427}:7420-7423"]
    volumes: ["coordinator2:/data", "coordinator-secrets:/secrets:ro"]
  coordinator3:
    <<: *coordinator
    command: coordinator --name coordinator3
    ports: ["127.0.0.1:${TAMARACK_PORT3:-7428}-${TAMARACK_LAST_PORT3:-7431}:7420-7423"]
    volumes: ["coordinator3:/data", "coordinator-secrets:/secrets:ro"]

  r1-relayer: {<<: *relayer, command: "relayer --name r1-relayer --rack r1", networks: [r1, spine], volumes: ["r1-secrets:/secrets:ro"]}
  r1n1: {<<: *daemon, command: "node --name r1n1 --rack r1 --relayer r1-relayer:7420", networks: [r1], volumes: ["r1n1:/data", "r1-secrets:/secrets:ro"]}
  r1n2: {<<: *daemon, command: "node --name r1n2 --rack r1 --relayer r1-relayer:7420", networks: [r1], volumes: ["r1n2:/data", "r1-secrets:/secrets:ro"]}
  r1n3: {<<: *daemon, command: "node --name r1n3 --rack r1 --relayer r1-relayer:7420", networks: [r1], volumes: ["r1n3:/data", "r1-secrets:/secrets:ro"]}

  r2-relayer: {<<: *relayer, command: "relayer --name r2-relayer --rack r2", networks: [r2, spine], volumes: ["r2-secrets:/secrets:ro"]}
  r2n1: {<<: *daemon, command: "node --name r2n1 --rack r2 --relayer r2-relayer:7420", networks: [r2], volumes: ["r2n1:/data", "r2-secrets:/secrets:ro"]}
  r2n2: {<<: *daemon, command: "node --name r2n2 --rack r2 --relayer r2-relayer:7420", networks: [r2], volumes: ["r2n2:/data", "r2-secrets:/secrets:ro"]}
  r2n3: {<<: *daemon, command: "node --name r2n3 --rack r2 --relayer r2-relayer:7420", networks: [r2], volumes: ["r2n3:/data", "r2-secrets:/secrets:ro"]}

  r3-relayer: {<<: *relayer, command: "relayer --name r3-relayer --rack r3", networks: [r3, spine], volumes: ["r3-secrets:/secrets:ro"]}
  r3n1: {<<: *daemon, command: "node --name r3n1 --rack r3 --relayer r3-relayer:7420", networks: [r3], volumes: ["r3n1:/data", "r3-secrets:/secrets:ro"]}
  r3n2: {<<: *daemon, command: "node --name r3n2 --rack r3 --relayer r3-relayer:7420", networks: [r3], volumes: ["r3n2:/data", "r3-secrets:/secrets:ro"]}
  r3n3: {<<: *daemon, command: "node --name r3n3 --rack r3 --relayer r3-relayer:7420", networks: [r3], volumes: ["r3n3:/data", "r3-secrets:/secrets:ro"]}

  r4-relayer: {<<: *relayer, command: "relayer --name r4-relayer --rack r4", networks: [r4, spine], volumes: ["r4-secrets:/secrets:ro"]}
  r4n1: {<<: *daemon, command: "node --name r4n1 --rack r4 --relayer r4-relayer:7420", networks: [r4], volumes: ["r4n1:/data", "r4-secrets:/secrets:ro"]}
  r4n2: {<<: *daemon, command: "node --name r4n2 --rack r4 --relayer r4-relayer:7420", networks: [r4], volumes: ["r4n2:/data", "r4-secrets:/secrets:ro"]}
  r4n3: {<<: *daemon, command: "node --name r4n3 --rack r4 --relayer r4-relayer:7420", networks: [r4], volumes: ["r4n3:/data", "r4-secrets:/secrets:ro"]}

  r5-relayer: {<<: *relayer, command: "relayer --name r5-relayer --rack r5", networks: [r5, spine], volumes: ["r5-secrets:/secrets:ro"]}
  r5n1: {<<: *daemon, command: "node --name r5n1 --rack r5 --relayer r5-relayer:7420", networks: [r5], volumes: ["r5n1:/data", "r5-secrets:/secrets:ro"]}
  r5n2: {<<: *daemon, command: "node --name r5n2 --rack r5 --relayer r5-relayer:7420", networks: [r5], volumes: ["r5n2:/data", "r5-secrets:/secrets:ro"]}
  r5n3: {<<: *daemon, command: "node --name r5n3 --rack r5 --relayer r5-relayer:7420", networks: [r5], volumes: ["r5n3:/data", "r5-secrets:/secrets:ro"]}

networks:
  clients:
  spine: {internal: true}
  r1: {internal: true}
  r2: {internal: true}
  r3: {internal: true}
  r4: {internal: true}
  r5: {internal: true}

volumes:
  authority:
  coordinator:
  coordinator2:
  coordinator3:
  coordinator-secrets:
  r1n1:
  r1n2:
  r1n3:
  r1-secrets:
  r2n1:
  r2n2:
  r2n3:
  r2-secrets:
  r3n1:
  r3n2:
  r3n3:
  r3-secrets:
  r4n1:
  r4n2:
  r4n3:
  r4-secrets:
  r5n1:
  r5n2:
  r5n3:
  r5-secrets:
