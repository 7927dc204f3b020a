# A replica, a gateway and the command line in one image. See docs/deployment.md.
# Give BASE with a digest to build from the same bytes each time.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY pyproject.toml constraints.txt README.md LICENSE /clone/
COPY src /clone/src
COPY deploy/fides-receive /clone/
RUN python3 -m venv /opt/fides \
    && /opt/fides/bin/pip install --no-cache-dir --constraint /clone/constraints.txt /clone \
    && install -m 755 /clone/fides-receive /opt/fides/bin/

FROM ${BASE}
COPY --from=build /opt/fides /opt/fides
# A new Docker volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/fides fides \
    && install -d -m 700 -o fides -g fides /var/lib/fides
ENV PATH=/opt/fides/bin:$PATH
# By number, or Kubernetes could not tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/fides
# Replicas, the gateway's Redis and HTTP, and a replica's metrics.
EXPOSE 7400 7479 7480 9400
STOPSIGNAL SIGTERM
ENTRYPOINT ["fides"]
CMD ["start", "/var/lib/fides/replica"]
