#include "nbd/server/host/supervisor.h"

#include <sys/socket.h>
#include <systemd/sd-daemon.h>

#include <chrono>
#include <cstdlib>
#include <cstring>

namespace varve {

Result<std::vector<Descriptor>> take_activated_sockets() {
  const int count = sd_listen_fds(/*unset_environment=*/1);
  if (count < 0) return system_failure(-count, "take the sockets that $LISTEN_FDS passes");
  std::vector<Descriptor> sockets;
  for (int number = SD_LISTEN_FDS_START; number < SD_LISTEN_FDS_START + count; ++number) {
    sockets.emplace_back(number);
    if (sd_is_socket(number, AF_UNSPEC, SOCK_STREAM, /*listening=*/1) <= 0) {
      return fail(Errc::invalid,
                  "descriptor {} is not a listening stream socket; use ListenStream= and Accept=no",
                  number);
    }
  }
  return sockets;
}

// NOLINTNEXTLINE(concurrency-mt-unsafe): only the call above changes the environment.
bool is_supervised() { return std::getenv("NOTIFY_SOCKET") != nullptr; }

void report_ready() { sd_notify(0, "READY=1"); }

void report_stopping() { sd_notify(0, "STOPPING=1"); }

std::string cache_directory() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): as above.
  const char* const folders = std::getenv("CACHE_DIRECTORY");
  if (folders == nullptr || !is_supervised()) return "";
  return {folders, std::strcspn(folders, ":")};
}

bool has_just_booted() {
  // On Linux this clock starts at boot.
  return std::chrono::steady_clock::now().time_since_epoch() < std::chrono::minutes(5);
}

}  // namespace varve
