# BINARY_FROM=source builds the binary here. BINARY_FROM=host takes deploy/tamarack, which
# deploy/build-static makes; with BUILDER_IMAGE=scratch as well, no image is pulled.
ARG BINARY_FROM=source
ARG BUILDER_IMAGE=rust:1.95-slim

FROM ${BUILDER_IMAGE} AS source
WORKDIR /source
COPY . .
# It runs only in the stage that builds on this one, so an unused builder needs no shell.
ONBUILD RUN deploy/build-static

FROM scratch AS host
COPY deploy /source/deploy

FROM ${BINARY_FROM} AS binary

FROM scratch
COPY --from=binary /source/deploy/tamarack /bin/tamarack
# A new volume takes its owner from the folder that it covers.
COPY --chown=65532:65532 deploy/data /data
USER 65532:65532
ENV PATH=/bin
ENTRYPOINT ["tamarack"]
