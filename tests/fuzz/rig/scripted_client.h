// A client in memory. It sends its script, takes every reply, and hangs up.
#pragma once

#include <deque>

#include "iouring/byte_stream.h"
#include "iouring/signal.h"
#include "tests/fuzz/rig/target.h"
#include "tests/sim/machine/sim_executor.h"

namespace varve::fuzz {

/// Bursts of bytes. After each the client pauses, long enough for a server to answer.
using Script = std::deque<Input>;

/// Transfers are cut short at random. The peer is a process on a Unix socket.
class ScriptedClient final : public ByteStream {
 public:
  /// `received` collects the start of what the server sends.
  ScriptedClient(sim::SimExecutor& executor, Script script, Input& received)
      : executor_(executor), script_(std::move(script)), received_(received), woken_(executor) {}

  [[nodiscard]] const Peer& peer() const override { return peer_; }
  Task<Result<std::size_t>> receive(MutableBytes first, MutableBytes second) override;
  Task<Result<std::size_t>> send(std::span<iovec> parts) override;
  [[nodiscard]] bool has_input() const override;
  void interrupt_receive() override { woken_.notify_all(); }
  void disconnect() override;

 private:
  [[nodiscard]] std::size_t all_or_some_of(std::size_t count);

  sim::SimExecutor& executor_;
  Script script_;
  std::size_t sent_of_burst_ = 0;
  std::optional<Instant> pause_end_;
  Input& received_;
  Signal woken_;
  Peer peer_{"the fuzzer", PeerCredentials{}};
  bool disconnected_ = false;
};

}  // namespace varve::fuzz
