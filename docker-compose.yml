# docker compose up                                            the models in ./models, at http://127.0.0.1:8000
# SOONER_SERVE=hf:ORG/NAME docker compose up                   a model from the hub
# RAY_AUTH_TOKEN=... docker compose --profile cluster up       a second server at port 8001, with its jobs on Ray
# docker compose --profile loadtest run --rm loadtest          a load test of the first
name: sooner

x-container: &container
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-ray-node: &ray-node
  <<: *container
  profiles: [cluster]
  build: {context: ., target: full}
  restart: unless-stopped
  shm_size: 512mb
  # Compose would demand a ${RAY_AUTH_TOKEN:?} of every profile, so the nodes demand it themselves.
  entrypoint:
    - sh
    - -c
    - ': "$${RAY_AUTH_TOKEN:?set it to a long random secret}" && exec "$$@"'
    - ray-node

services:
  sooner:
    <<: *container
    build:
      context: .
      target: server
      args: {EXTRAS: "${SOONER_EXTRAS:-parquet}"}
    command: [sh, -c, "exec sooner serve ${SOONER_SERVE:-/models}"]
    restart: unless-stopped
    ports: ["127.0.0.1:${SOONER_PORT:-8000}:8000"]
    environment:
      SOONER_API_KEY: ${SOONER_API_KEY:-}
      HF_TOKEN: ${HF_TOKEN:-}
    volumes: ["${SOONER_MODELS:-./models}:/models:ro", "data:/data"]

  # A server that uses Ray has to be on one of its nodes, so it shares the head's container.
  head:
    <<: *ray-node
    command:
      - sh
      - -c
      - >-
        ray start --head --port 6379 --num-cpus 0 --object-store-memory 268435456
        --include-dashboard false --disable-usage-stats
        && exec sooner serve --ray head:6379
    ports: ["127.0.0.1:8001:8000"]
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:-}
      SOONER_API_KEY: ${SOONER_API_KEY:-}
    volumes: ["${SOONER_MODELS:-./models}:/models:ro", "cluster-data:/data"]

  worker:
    <<: *ray-node
    command: ray start --block --address head:6379 --num-cpus 1 --object-store-memory 268435456
    depends_on: [head]
    deploy: {replicas: 2}
    healthcheck: {disable: true}
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:-}

  loadtest:
    <<: *container
    profiles: [loadtest]
    build: {context: ., target: full}
    entrypoint: [sooner-load]
    command: --rate 250,1000 --deadline-ms 20 --seconds 5
    network_mode: service:sooner
    depends_on:
      sooner: {condition: service_healthy}
    healthcheck: {disable: true}
    environment:
      SOONER_API_KEY: ${SOONER_API_KEY:-}

volumes:
  data:
  cluster-data:
