# docs/deploy.md says how to run the image. From the root of the repository:
#
#   docker build -f examples/Dockerfile -t promtier .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# The authorities that a cold store's certificate is checked against, and curl for health checks and the admin API.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/promtier /usr/local/bin/
RUN install -d -o 65532 -g 65532 -m 750 /data
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV PROMTIER_DATA_DIR=/data PROMTIER_LISTEN=:9201
VOLUME /data
EXPOSE 9201
ENTRYPOINT ["promtier"]
