# Both bases are arguments, so that the image can be built from local ones.
ARG BUILD_BASE=docker.io/library/rust:1.95-bookworm
ARG RUN_BASE=docker.io/library/debian:bookworm-slim

FROM ${BUILD_BASE} AS build
WORKDIR /build
# The dependencies get a layer of their own, which a change to the source does not rebuild.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src benches \
    && touch src/lib.rs benches/hostile.rs benches/matcher.rs benches/race.rs benches/scale.rs benches/verdicts.rs \
    && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked
COPY src src
RUN touch src/lib.rs src/main.rs && cargo build --release --locked

FROM ${RUN_BASE}
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --user-group --no-create-home --home-dir /data svalinn \
    && install --directory --owner svalinn --group svalinn /data
COPY --from=build /build/target/release/svalinn /usr/local/bin/svalinn
# A config file overrides these, unlike the variables without DEFAULT_.
ENV SVALINN_DEFAULT_DATA_DIR=/data SVALINN_DEFAULT_HEALTH_LISTEN=8080
USER 1000:1000
WORKDIR /data
VOLUME /data
HEALTHCHECK --interval=30s --timeout=10s --start-period=5m CMD ["svalinn", "health"]
ENTRYPOINT ["svalinn"]
CMD ["run"]
