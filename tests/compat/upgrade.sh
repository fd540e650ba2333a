# shellcheck shell=dash
# Runs in the guest of tests/system. Each program attaches a device to the release's server, and the
# devices go on working after today's server has replaced that.
# shellcheck source=../system/guest/server.sh
. ./server.sh
store=/dev/vda

# round_trip DEVICE
round_trip() {
  head -c 262144 /dev/urandom >noise
  dd if=noise of="$1" bs=64k oflag=direct conv=fsync
  dd if="$1" bs=64k count=4 iflag=direct | cmp - noise
}

/released/varve format $store
/released/varve create $store old --size 1M
/released/varve create $store new --size 1M
PATH=/released:/bin
start_server $store
PATH=/bin
[ "$(readlink "/proc/$server/exe")" = /released/varve ]
old=$(/released/varve attach $store old)
new=$(varve attach $store new)
round_trip "$old"
round_trip "$new"

: Both devices outlast the upgrade
stop_server
start_server $store
[ "$(readlink "/proc/$server/exe")" = /bin/varve ]
round_trip "$old"
round_trip "$new"
varve detach "$old"
/released/varve detach "$new"

: The release attaches to the new server
old=$(/released/varve attach $store old)
round_trip "$old"
/released/varve detach "$old"
stop_server
varve check $store
