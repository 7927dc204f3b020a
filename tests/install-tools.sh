#!/bin/sh
# The programs that some tests run Fides with. As root on Debian, this installs those that are
# missing. Elsewhere it names them, and their tests are skipped.
set -eu
PATH=$PATH:/usr/sbin
missing=
for pair in redis-server:redis-server redis-cli:redis-tools chromium:chromium \
    chromedriver:chromium-driver curl:curl openssl:openssl ip:iproute2 systemd-analyze:systemd \
    java:default-jre-headless; do
    command -v "${pair%:*}" > /dev/null || missing="$missing ${pair#*:}"
done
[ -n "$missing" ] || exit 0
if [ "$(id -u)" = 0 ] && grep -qsx ID=debian /etc/os-release; then
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    # shellcheck disable=SC2086
    apt-get install -qq --no-install-recommends $missing > /dev/null
else
    echo "Some tests will be skipped. On Debian they need: apt-get install$missing" >&2
fi
