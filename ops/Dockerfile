# From the top of the repository: docker build --file ops/Dockerfile --tag gkr-hnd .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/gkr-hnd && /opt/gkr-hnd/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/gkr-hnd /opt/gkr-hnd
RUN useradd --uid 1000 gkr-hnd && install --directory --owner gkr-hnd --mode 0700 /var/lib/gkr-hnd
ENV PATH=/opt/gkr-hnd/bin:$PATH GKR_HND_HOME=/var/lib/gkr-hnd HF_HOME=/var/lib/gkr-hnd/hub
USER gkr-hnd
VOLUME /var/lib/gkr-hnd
ENTRYPOINT ["gkr-hnd"]
CMD ["--help"]
