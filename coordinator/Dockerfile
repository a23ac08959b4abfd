# From the repository's root: docker build -f coordinator/Dockerfile -t airobe-coordinator .
FROM python:3.11.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends coinor-cbc libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home airobe

COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt /src

# The only writable place besides the state folder; libraries keep their caches there.
ENV HOME=/tmp
USER 10001:10001
EXPOSE 8050
ENTRYPOINT ["airobe-coordinator"]
CMD ["run", "/etc/airobe/coordinator.toml"]
