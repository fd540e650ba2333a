# shellcheck shell=dash
# The kernel's client over TLS on loopback, with the certificates in /tls.
# shellcheck source=tests/system/guest/server.sh
. /server.sh

ip link set lo up
varve format /dev/vda
varve create /dev/vda disk --size 64M
start_server /dev/vda --listen 127.0.0.1:10809 --tls-certificates /tls

if nbd-client 127.0.0.1 /dev/nbd0 -N disk; then exit 1; fi
nbd-client 127.0.0.1 /dev/nbd0 -N disk -cacertfile /tls/ca-cert.pem -tlshostname localhost \
  -certfile /tls/guest/client-cert.pem -keyfile /tls/guest/client-key.pem
head -c 1048576 /dev/urandom >/tmp/data
dd if=/tmp/data of=/dev/nbd0 bs=64k oflag=direct conv=fsync
dd if=/dev/nbd0 bs=64k count=16 iflag=direct | cmp - /tmp/data
nbd-client -d /dev/nbd0
stop_server
