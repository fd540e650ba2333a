#include "store/media/assembly.h"

#include "store/api/names.h"

namespace varve {
namespace {

struct Found {
  Superblock superblock;
  Copy copy;
};

Task<Result<Found>> examine(std::unique_ptr<Device> device) {
  Survey survey = co_await survey_superblocks(*device);
  if (!survey.newest) co_return failure_of(survey.newest);
  const Superblock& superblock = *survey.newest;
  if (device->size() < superblock.geometry.size_bytes) {
    co_return fail(Errc::corrupt,
                   "{} is truncated: it has {} of the store's {} bytes; restore the whole of it",
                   quote(device->name()), device->size(), superblock.geometry.size_bytes);
  }
  Found found{superblock, {.member = *superblock.member(superblock.self)}};
  found.copy.member.path = device->name().substr(0, kMaxPathBytes);
  found.copy.device = std::move(device);
  found.copy.spare_slot = survey.spare_slot;
  co_return found;
}

std::string folder_of(const std::string& path) { return path.substr(0, path.rfind('/') + 1); }

/// Copies that shared a folder are taken to have been moved, or copied, together. Otherwise a
/// copy of the folder would write to the original's mirror.
std::string expected_path(const Found& first, const CopyRecord& other) {
  const std::string old_folder = folder_of(first.superblock.member(first.superblock.self)->path);
  if (folder_of(other.path) != old_folder) return other.path;
  return folder_of(first.copy.member.path) + other.path.substr(old_folder.size());
}

Task<Result<Found>> find_other(const Found& first, const CopyRecord& other,
                               const OpenOptions& options) {
  if (!options.open_copy) co_return fail(Errc::not_found, "it was not looked for");
  Result<std::unique_ptr<Device>> device = options.open_copy(expected_path(first, other));
  if (!device) co_return failure_of(device);
  Result<Found> found = co_await examine(std::move(*device));
  if (found &&
      (found->superblock.store != first.superblock.store || found->superblock.self != other.id)) {
    co_return fail(Errc::not_found, "it holds something else now");
  }
  co_return found;
}

/// True if `ahead` went on alone, and knows it.
bool left_behind(const Found& ahead, const Found& other) {
  return ahead.copy.member.is_current && !ahead.superblock.member(other.copy.member.id)->is_current;
}

/// A crash in the middle of a checkpoint leaves the copies one generation apart.
bool are_in_step(const Superblock& newer, const Superblock& older) {
  return newer.generation - older.generation <= 1 &&
         newer.checkpoint.incarnation == older.checkpoint.incarnation;
}

Result<Assembly> pair_up(Found a, Found b) {
  if (left_behind(a, b) && left_behind(b, a)) {
    return fail(Errc::invalid,
                "{} and {} were each written without the other, and cannot be merged; move the "
                "one you do not want away, then attach a new mirror",
                quote(a.copy.member.path), quote(b.copy.member.path));
  }
  const auto rank = [](const Found& one, const Found& other) {
    return std::tuple(one.copy.member.is_current, left_behind(one, other),
                      one.superblock.generation);
  };
  if (rank(b, a) > rank(a, b)) std::swap(a, b);
  if (left_behind(a, b) || !are_in_step(a.superblock, b.superblock)) {
    b.copy.member.is_current = false;
  }
  a.superblock.generation = std::max(a.superblock.generation, b.superblock.generation);
  return Assembly{std::move(a.superblock), {std::move(a.copy), std::move(b.copy)}};
}

Task<Result<Assembly>> gather(Found first, const OpenOptions& options) {
  Assembly alone{first.superblock, {first.copy}};
  if (first.superblock.members.size() == 1) co_return alone;

  CopyRecord other =
      first.superblock.members[first.superblock.members[0].id == first.superblock.self];
  Result<Found> second = co_await find_other(first, other, options);
  if (!second) {
    // Going on without a copy that somebody else is using would make the two diverge.
    const Errc code = second.error().code;
    if (code == Errc::busy || code == Errc::unsupported) co_return failure_of(second);
    options.report(Severity::warning,
                   fmt::format("the mirror {} is missing, so there is only one copy: {}",
                               quote(other.path), second.error().message));
    other.is_current = false;
    alone.copies.push_back({.member = std::move(other)});
    co_return alone;
  }
  if (second->superblock.member(first.superblock.self) == nullptr) {
    options.report(Severity::warning,
                   fmt::format("{} was detached from {}, and is a store of its own",
                               quote(first.copy.member.path), quote(other.path)));
    co_return alone;
  }
  co_return pair_up(std::move(first), std::move(*second));
}

}  // namespace

Task<Result<Assembly>> assemble(std::unique_ptr<Device> device, const OpenOptions& options) {
  const std::string name = quote(device->name());
  Result<Found> first = co_await examine(std::move(device));
  if (!first) co_return failure_of(first);
  Result<Assembly> assembly = co_await gather(std::move(*first), options);
  if (assembly && !assembly->copies.front().is_trusted()) {
    co_return fail(Errc::corrupt, "{} is an unfinished mirror; open the store's other copy", name);
  }
  co_return assembly;
}

}  // namespace varve
