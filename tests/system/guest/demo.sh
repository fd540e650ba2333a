# shellcheck shell=dash
# The lines that scripts/run prints, as a machine with an nbd module gets them.
. ./server.sh

varve format /dev/vda
ln -s /dev/vda /tmp/store
start_server /tmp/store --create disk:10G
# init has loaded the module, and BusyBox's modprobe wants a folder of them.
sh /demo-steps /bin/varve /tmp | grep -v '^modprobe nbd$' >steps
sh -e steps >printed
grep -x old/note:before printed
grep -x live/note:after printed
stop_server
