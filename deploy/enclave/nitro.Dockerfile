# The enclave as an AWS Nitro image. Build it from the root of a clone: see docs/attestation.md.
# Give BASE with a digest, so that every member builds from the same bytes.
ARG BASE=python:3.11-slim

FROM ${BASE} AS stage
COPY constraints.txt /clone/
COPY deploy/enclave/stage.sh /clone/deploy/enclave/
COPY src /clone/src
RUN /clone/deploy/enclave/stage.sh /opt/fides-enclave nitro

FROM ${BASE}
COPY --from=stage /opt/fides-enclave /opt/fides-enclave
ENV PYTHONPATH=/opt/fides-enclave
# Paths are absolute, since an enclave ignores WORKDIR.
CMD ["/usr/local/bin/python3", "-S", "-P", "-B", "-m", "fides_bft.enclave", "nitro", "/tmp", "vsock:7500"]
