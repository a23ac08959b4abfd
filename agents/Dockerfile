# From the repository's root: docker build -f agents/Dockerfile -t airobe-agent .
FROM python:3.11.11-slim-bookworm

# LightGBM needs OpenMP's runtime.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home airobe

COPY agents/requirements.txt constraints.txt /src/
RUN pip install --no-cache-dir -r /src/requirements.txt 'ocpp>=2,<3' -c /src/constraints.txt
COPY . /src
RUN pip install --no-cache-dir --no-deps /src

USER 10001:10001
ENTRYPOINT ["airobe-agent"]
CMD ["run", "/etc/airobe/agent.toml"]
