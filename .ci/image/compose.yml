# Laid over docker-compose.yml: the images that were just built, a network with no way out, and a hub on that network.
services:
  sooner:
    image: sooner-check:server
    environment:
      HF_ENDPOINT: http://hub:8080
  head: {image: "sooner-check:full"}
  worker: {image: "sooner-check:full"}
  loadtest: {image: "sooner-check:full"}
  hub:
    image: sooner-check:server
    init: true
    command: python /checkout/.ci/image/inside.py hub
    healthcheck: {disable: true}
    environment:
      HF_TOKEN: ${HF_TOKEN:-}
      PYTHONPATH: /checkout/tests/helpers
    volumes: ["./.ci:/checkout/.ci:ro", "./tests:/checkout/tests:ro"]

networks:
  default: {internal: true}
