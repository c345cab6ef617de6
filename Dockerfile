# Two images: `server`, the default, and `full`, which adds Ray and the load test. See docs/deployment.md.

FROM python:3.11-slim-bookworm AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CONSTRAINT=/src/constraints.txt
WORKDIR /src
COPY . .
# With "parquet,export", the image can also export hub models that have no ONNX file. PyTorch adds several GB.
ARG EXTRAS=parquet
RUN python3 -m venv /opt/sooner \
 && /opt/sooner/bin/pip wheel --no-deps --wheel-dir /dist . \
 && /opt/sooner/bin/pip install "$(ls /dist/*.whl)[$EXTRAS]" \
 && cp -r /opt/sooner/lib/python3*/site-packages/sooner/shipped /models \
 && mkdir /empty
# onnxruntime's StringNormalizer asks for this locale, and uses only its tables of case, which C.UTF-8 has too.
RUN mkdir /locales && cp -rL /usr/lib/locale/C.utf8 /locales/en_US.UTF-8

FROM build AS build-full
# Without that file in its home folder, a Ray head asks cloud metadata addresses where it runs, even with reports off.
RUN /opt/sooner/bin/pip install "$(ls /dist/*.whl)[ray]" ./client ./loadtest \
 && mkdir -p /home/sooner \
 && echo '{}' > /home/sooner/ray_bootstrap_config.yaml

FROM python:3.11-slim-bookworm AS runtime
ENV PATH=/opt/sooner/bin:$PATH \
    HOME=/home/sooner \
    USER=sooner \
    LOCPATH=/locales \
    SOONER_HOST=0.0.0.0 \
    SOONER_PORT=8000 \
    SOONER_MODELS=/models \
    SOONER_DATA_DIR=/data \
    HF_HOME=/data/huggingface \
    SOONER_CACHE_DIR=/data/cache
COPY --from=build --chown=10001:10001 /empty /data
COPY --from=build /models /models
COPY --from=build /locales /locales
VOLUME ["/models", "/data"]
WORKDIR /data
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["python", "-c", "import http.client, os; \
probe = http.client.HTTPConnection('127.0.0.1', int(os.environ['SOONER_PORT'])); \
probe.request('GET', '/v2/health/ready'); raise SystemExit(probe.getresponse().status != 200)"]
CMD ["sooner", "serve"]

FROM runtime AS full
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 MPLCONFIGDIR=/tmp/matplotlib
COPY --from=build-full /home/sooner /home/sooner
COPY --from=build-full /opt/sooner /opt/sooner

FROM runtime AS server
COPY --from=build /opt/sooner /opt/sooner
