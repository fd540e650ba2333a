// One of Store's commands as a value, which both the model and the real store can carry out.
#pragma once

#include <optional>
#include <string>

#include "store/store.h"

namespace varve::sim {

enum class Verb : std::uint8_t {
  create,
  clone,
  remove,
  resize,
  grow,
  set,
  commit,
  flush,
  abort,
  rollback,
  slip,
  drop
};
inline constexpr std::size_t kVerbs = 12;

struct Command {
  Verb verb = Verb::flush;
  /// The volume or shard that is acted on, made or cloned from.
  std::string name;
  std::optional<Epoch> epoch;
  /// What a commit gives its snapshot, or what a clone or a drop finds one by.
  std::string label;
  std::string clone_name;
  std::string shard;
  std::uint64_t size_bytes = 0;
  SetOptions settings;
  bool flush_only = false;
  bool force = false;
};

[[nodiscard]] std::string_view name_of(Verb verb);
[[nodiscard]] std::string describe(const Command& command);

/// Returns the epoch that a commit closed, and zero for any other command.
Task<Result<Epoch>> execute(Store& store, Command command);

}  // namespace varve::sim
