# shellcheck shell=dash
# An attached device while its packets are lost, or its server stands still.
. ./server.sh
store=/dev/vda
uri=nbd://127.0.0.1:10809

put() { printf %s "$1" | dd of="$device" bs=4k oflag=direct conv=sync,fsync; }
holds() { [ "$(dd if="$device" bs=4k count=1 iflag=direct | head -c 3)" = "$1" ]; }
has_old_packets() { awk '$4 == "04" { found = 1 } END { exit !found }' /proc/net/tcp; }

ip link set lo up
varve format $store
varve create $store disk --size 64M
start_server $store --listen 127.0.0.1:10809

: What TCP delivers from a socket that the kernel has given up does not overwrite a later write
device=$(varve attach $uri disk --timeout 5s)
exec 3<"$device"
put one
ip link set lo down
put OLD &
sleep 7.5
ip link set lo up
wait $!
put NEW
while has_old_packets; do sleep 0.5; done
sleep 1
holds NEW
exec 3<&-

: A second device for the same export does not shut out the first
second=$(varve attach $uri disk)
put two
device=$second holds two
varve detach "$second"
varve detach "$device"

: A Unix socket of the server itself keeps its four connections through a stall
device=$(varve attach "nbd+unix:///?socket=$socket" disk --timeout 1s)
varve list $store | grep -E '\(varve\) +disk +5 '
kill -STOP "$server"
put OLD &
sleep 3
kill -CONT "$server"
wait $!
put NEW
varve detach "$device"
device=$(varve attach $store disk --read-only)
holds NEW
varve detach "$device"

: Where the kernel does not tell of dead sockets, as in a network namespace, they are replaced too
mount -t tmpfs none /proc/sys/net/core
for place in $uri $store; do
  device=$(varve attach "$place" disk --timeout 2s)
  stop_server
  start_server $store --listen 127.0.0.1:10809
  put end
  holds end
  varve detach "$device"
done

stop_server
if dmesg -c | grep 'I/O error'; then exit 1; fi
