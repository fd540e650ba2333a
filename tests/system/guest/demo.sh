# shellcheck shell=dash
# The lines that scripts/run prints, on a machine with an nbd module that is not loaded yet.
. ./server.sh

mkdir -p "/lib/modules/$(uname -r)"
cp /modules/*-nbd.ko "/lib/modules/$(uname -r)/nbd.ko"
depmod
rmmod nbd

varve format /dev/vda
ln -s /dev/vda /tmp/store
start_server /tmp/store --create disk:10G
sh /demo-steps /bin/varve /tmp >steps
sh -e steps >printed 2>&1
if grep warning printed; then exit 1; fi
grep -x old/note:before printed
grep -x live/note:after printed
stop_server
