# shellcheck shell=dash
# Starts and stops the guest's server. Sourced by the other scripts.

socket=/tmp/socket

# start_server STORE [OPTION]...
start_server() {
  varve serve "$@" --unix $socket &
  server=$!
  until nbd-client -unix $socket -l >/dev/null 2>&1; do
    kill -0 $server
    sleep 0.2
  done
}

stop_server() {
  kill "$server"
  wait "$server"
}

# PR_SET_IO_FLUSHER sets PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
is_io_flusher() {
  [ $(($(cut -d ' ' -f 9 "/proc/$1/stat") & 0x180000)) = $((0x180000)) ]
}
