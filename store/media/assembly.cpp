#include "store/media/assembly.h"

#include "store/api/names.h"
#include "store/media/pairing.h"

namespace varve {
namespace {

struct Found {
  Superblock superblock;
  Half half;
  bool is_copy = false;

  [[nodiscard]] const std::string& path() const { return half.record.path; }
  /// As the store last wrote it.
  [[nodiscard]] const HalfRecord& recorded() const {
    return *superblock.record_of(superblock.self);
  }
  [[nodiscard]] const HalfRecord& partner() const {
    return superblock.halves.at(superblock.halves[0].id == superblock.self ? 1 : 0);
  }
};

bool has_another_fingerprint(const Superblock& superblock, const Device& device) {
  return superblock.record_of(superblock.self)->fingerprint.differs_from(device.fingerprint());
}

/// Keeps the end, which says most, and cuts no character in two.
std::string shortened(const std::string& path) {
  constexpr std::string_view kEllipsis = "...";
  if (path.size() <= kMaxParentPathBytes) return path;
  std::size_t start = path.size() - (kMaxParentPathBytes - kEllipsis.size());
  while (start < path.size() && (static_cast<unsigned char>(path[start]) & 0xc0U) == 0x80U) ++start;
  return std::string(kEllipsis) + path.substr(start);
}

/// True if `device`, from which `superblock` was read, is not where the store wrote it: cp, dd or a
/// restore has put it there.
Task<bool> is_copy(const Superblock& superblock, const Device& device, const OpenOptions& options) {
  if (has_another_fingerprint(superblock, device)) co_return true;
  const HalfRecord& recorded = *superblock.record_of(superblock.self);
  if (device.is_named(recorded.path) || !options.peek_half) co_return false;

  // It has been moved, unless the original is still where it was.
  const Result<std::unique_ptr<Device>> there = options.peek_half(recorded.path);
  if (!there) {
    co_return there.error().code == Errc::not_permitted && !recorded.fingerprint.is_known();
  }
  const SuperblockScan scan = co_await scan_superblocks(**there);
  if (!scan.newest) co_return false;
  const Superblock& original = *scan.newest;
  if (original.id != superblock.id || original.self != superblock.self) co_return false;
  co_return !has_another_fingerprint(original, **there);
}

Task<Result<Found>> examine(Result<std::unique_ptr<Device>> opened, const OpenOptions& options) {
  if (!opened) co_return failure_of(opened);
  Device& device = **opened;
  SuperblockScan scan = co_await scan_superblocks(device);
  if (!scan.newest) co_return failure_of(scan.newest);
  const Superblock& superblock = *scan.newest;
  if (device.size() < superblock.geometry.size_bytes) {
    co_return fail(Errc::corrupt,
                   "{} is truncated: it has {} of the store's {} bytes; restore the whole of it",
                   quote(device.name()), device.size(), superblock.geometry.size_bytes);
  }
  Found found{superblock, {.record = *superblock.record_of(superblock.self)}};
  found.is_copy = co_await is_copy(superblock, device, options);
  found.half.device = std::move(*opened);
  found.half.spare_slot = scan.spare_slot;
  found.half.update_path();
  const Fingerprint fingerprint = device.fingerprint();
  if (fingerprint.is_known()) found.half.record.fingerprint = fingerprint;
  co_return found;
}

std::string folder_of(const std::string& path) { return path.substr(0, path.rfind('/') + 1); }

/// Where the other half may be, likeliest first.
std::vector<std::string> names_of_partner(const Found& first, const OpenOptions& options) {
  const std::string& old_path = first.recorded().path;
  const HalfRecord& partner = first.partner();
  const bool has_moved = first.path() != old_path;
  const auto moved_along = [&](const std::string& path) {
    if (folder_of(path) != folder_of(old_path)) return path;
    return folder_of(first.path()) + path.substr(folder_of(path).size());
  };
  // A copy has a partner only if the two were copied together, and kept their names.
  if (first.is_copy) {
    if (moved_along(old_path) != first.path()) return {};
    if (has_moved && folder_of(partner.path) != folder_of(old_path)) return {};
    return {moved_along(partner.path)};
  }
  std::vector<std::string> names{moved_along(partner.path), partner.path, old_path};
  if (options.find_halves) {
    // Disks get new names by themselves. A file that was renamed alone was put aside on purpose.
    std::vector<std::string> folders;
    if (has_moved) folders = {folder_of(first.path()), folder_of(partner.path)};
    std::ranges::copy(options.find_halves(partner.fingerprint, folders), std::back_inserter(names));
  }
  return names;
}

Failure holds_something_else() { return fail(Errc::not_found, "it holds something else now"); }

Result<> check_is_partner(const Found& first, const Found& second) {
  if (second.superblock.store != first.superblock.store ||
      second.superblock.self != first.partner().id) {
    return holds_something_else();
  }
  if (second.superblock.id != first.superblock.id) {
    return fail(Errc::not_found, "it has become a store of its own");
  }
  if (second.is_copy != first.is_copy) {
    return fail(Errc::not_found, "{} is only a copy of it, and so a store of its own",
                quote(second.path()));
  }
  return {};
}

/// Locks nothing, so that a copy does not get in its original's way.
Task<Result<Found>> peek_at_partner(const Found& first, const OpenOptions& options) {
  const auto& peek = options.peek_half ? options.peek_half : options.open_half;
  std::optional<Error> first_error;
  for (const std::string& name : names_of_partner(first, options)) {
    if (!peek || first.half.device->is_named(name)) continue;
    Result<Found> second = co_await examine(peek(name), options);
    Result<> matches = second ? check_is_partner(first, *second) : failure_of(second);
    // That error advises formatting, which does not bring a half back.
    if (!second && second.error().code == Errc::invalid) matches = holds_something_else();
    if (matches) co_return second;
    if (!first_error) first_error = matches.error();
  }
  co_return Failure(first_error.value_or(Error{Errc::not_found, "its path leads to this half"}));
}

Assembly as_new_store(Assembly assembly, Parent::Relation relation, const std::string& parent) {
  fork_identity(assembly.superblock, records_of(assembly.halves), relation, parent);
  return assembly;
}

Assembly alone(const Found& found) { return {found.superblock, {found.half}}; }

Assembly as_copy(const Found& found) {
  return as_new_store(alone(found), Parent::Relation::copied, found.recorded().path);
}

Assembly without_partner(const Found& first, const std::string& cause, const OpenOptions& options) {
  HalfRecord partner = first.partner();
  if (first.is_copy) {
    options.report(Severity::warning,
                   fmt::format("{} is a copy of a store, so it is a store of its own and does not "
                               "use the mirror {}",
                               quote(first.path()), quote(partner.path)));
    return as_copy(first);
  }
  options.report(Severity::warning,
                 fmt::format("the mirror {} is missing, so the store has only one half: {}",
                             quote(partner.path), cause));
  partner.is_current = false;
  return {first.superblock, {first.half, {.record = std::move(partner)}}};
}

Assembly pair_up(Found first, Found second, Pairing pairing) {
  const bool is_newer = second.superblock.generation > first.superblock.generation;
  if (pairing == Pairing::stale || (pairing == Pairing::in_step && is_newer)) {
    std::swap(first, second);
  }
  if (pairing != Pairing::in_step) second.half.record.is_current = false;
  Superblock& superblock = first.superblock;
  superblock.generation = std::max(superblock.generation, second.superblock.generation);
  if (second.superblock.confirmed.generation > superblock.confirmed.generation) {
    superblock.confirmed = second.superblock.confirmed;
  }
  const std::string old_path = first.recorded().path;
  Assembly both{std::move(superblock), {std::move(first.half), std::move(second.half)}};
  if (!first.is_copy) return both;
  return as_new_store(std::move(both), Parent::Relation::copied, old_path);
}

/// What becomes of `first` if it and its partner must not be used together.
std::optional<Result<Assembly>> part(const Found& first, const Result<Found>& second,
                                     const OpenOptions& options) {
  if (!second) {
    // Going on without a half that somebody else is using would make the two diverge.
    const Errc code = second.error().code;
    if (code == Errc::busy || (code == Errc::unsupported && !first.is_copy)) {
      return failure_of(second);
    }
    return without_partner(first, second.error().message, options);
  }
  if (second->superblock.record_of(first.superblock.self) == nullptr) {
    return as_new_store(alone(first), Parent::Relation::detached, second->path());
  }
  const std::string here = quote(first.path());
  const std::string there = quote(second->path());
  const Pairing pairing = pairing_of(first.superblock, second->superblock);
  if (first.is_copy && pairing != Pairing::in_step) return without_partner(first, "", options);
  if (pairing == Pairing::restored) {
    options.report(Severity::warning,
                   fmt::format("{} has been put back to an older state, so it is a store of its "
                               "own; what was written since is in its former mirror, {}",
                               here, there));
    return as_new_store(alone(first), Parent::Relation::copied, second->path());
  }
  if (pairing == Pairing::outlives) {
    return without_partner(
        first, "it has been put back to an older state, and so is a store of its own", options);
  }
  if (pairing != Pairing::diverged) return std::nullopt;
  if (options.is_unwanted && options.is_unwanted(second->path())) {
    return without_partner(first, "each was written without the other", options);
  }
  return fail(Errc::invalid,
              "{} and {} were each written without the other, and cannot be merged; 'varve mirror "
              "detach {} {}' makes them two stores, and loses nothing",
              here, there, here, there);
}

Task<Result<Assembly>> gather(Found first, const OpenOptions& options) {
  if (first.superblock.halves.size() == 1) {
    co_return first.is_copy ? as_copy(first) : alone(first);
  }
  Result<Found> second = co_await peek_at_partner(first, options);
  if (auto parted = part(first, second, options)) co_return std::move(*parted);

  const std::string name = second->half.device->name();
  second = co_await examine(options.open_half(name), options);
  if (second) {
    if (const Result<> same = check_is_partner(first, *second); !same) second = failure_of(same);
  }
  if (auto parted = part(first, second, options)) co_return std::move(*parted);
  const Pairing pairing = pairing_of(first.superblock, second->superblock);
  co_return pair_up(std::move(first), std::move(*second), pairing);
}

}  // namespace

void fork_identity(Superblock& superblock, std::vector<HalfRecord> records,
                   Parent::Relation relation, const std::string& parent_path) {
  std::ranges::sort(records, {}, &HalfRecord::id);
  Blob seed;
  Encoder out(seed);
  out.fixed(superblock.id);
  out.fixed(superblock.checkpoint.incarnation);
  for (const HalfRecord& record : records) {
    out.fixed(record.fingerprint);
    out.text(record.path);
  }
  for (std::uint64_t& word : superblock.id) {
    word = raw(checksum_of(seed));
    out.fixed(word);
  }
  superblock.halves = std::move(records);
  superblock.parent = Parent{relation, shortened(parent_path), superblock.time};
}

Task<Result<Assembly>> assemble(std::unique_ptr<Device> device, const OpenOptions& options) {
  const std::string name = quote(device->name());
  Result<Found> first = co_await examine(std::move(device), options);
  if (!first) co_return failure_of(first);
  Result<Assembly> assembly = co_await gather(std::move(*first), options);
  if (assembly && !assembly->halves.front().is_trusted()) {
    co_return fail(Errc::corrupt, "{} is an unfinished mirror; open the store's other half", name);
  }
  co_return assembly;
}

}  // namespace varve
