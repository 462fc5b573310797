# From the top of the repository:
#   docker build --file examples/deploy/Dockerfile --tag attrium .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /state --create-home attrium
COPY --from=build /source/target/dist/attrium /usr/local/bin/
USER 10001
# The store, the tokens and compiled code.
VOLUME /state
ENV XDG_CACHE_HOME=/state/cache
ENTRYPOINT ["attrium"]
CMD ["serve", "/project", "--state", "/state"]
