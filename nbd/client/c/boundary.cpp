#include "nbd/client/c/boundary.h"

#include <array>
#include <cstring>

#include "nbd/protocol/control/group_messages.h"

namespace varve::c {
namespace {

/// Fixed, so that reporting a lack of memory needs none.
std::array<char, 2048>& last_error() {
  thread_local std::array<char, 2048> text{};
  return text;
}

varve_status report(varve_status status, std::string_view message) {
  std::array<char, 2048>& text = last_error();
  text.at(message.copy(text.data(), text.size() - 1)) = '\0';
  return status;
}

varve_status status_for(Errc code) {
  constexpr std::array kStatuses{VARVE_INVALID,      VARVE_NOT_FOUND,     VARVE_EXISTS,
                                 VARVE_BUSY,         VARVE_NOT_PERMITTED, VARVE_NO_SPACE,
                                 VARVE_IO,           VARVE_CORRUPT,       VARVE_UNSUPPORTED,
                                 VARVE_DISCONNECTED, VARVE_TIMEOUT};
  static_assert(kStatuses.size() == raw(Errc::timed_out) + 1U);
  return raw(code) < kStatuses.size() ? kStatuses.at(raw(code)) : VARVE_IO;
}

}  // namespace

varve_status run_guarded(const std::function<Result<>()>& body) noexcept {
  const Uncancellable guard;
  try {
    const Result<> outcome = body();
    return outcome ? VARVE_OK : report(status_for(outcome.error().code), outcome.error().message);
  } catch (const std::bad_alloc&) {
    return report(VARVE_NO_MEMORY, "there is not enough memory");
  } catch (const std::exception& error) {
    return report(VARVE_IO, error.what());
  }
}

Result<> check_given(std::initializer_list<Argument> arguments) {
  for (const auto& [name, is_given] : arguments) {
    if (!is_given) return fail(Errc::invalid, "the argument '{}' is a null pointer", name);
  }
  return {};
}

Result<> check_flags(std::uint32_t flags, std::uint32_t allowed) {
  if ((flags & ~allowed) == 0) return {};
  return fail(Errc::invalid, "this call does not take the flags {:#x}", flags & ~allowed);
}

Result<> check_if_given(Result<> (*check)(std::string_view), const char* text) {
  return text == nullptr ? Result<>() : check(text_of(text));
}

std::string text_of(const char* text) {
  // No name or address is nearly so long, and a control request has room for two of these.
  constexpr std::size_t kLongestText = 4 * kKiB;
  return text == nullptr ? "" : std::string(text, ::strnlen(text, kLongestText));
}

std::optional<Epoch> epoch_of(std::uint64_t number) {
  return number == 0 ? std::nullopt : std::optional(Epoch{number});
}

Result<std::chrono::milliseconds> timeout_of(std::uint32_t milliseconds,
                                             std::chrono::milliseconds usual) {
  const std::chrono::milliseconds timeout(milliseconds);
  if (milliseconds == 0) return usual;
  if (kShortestGroupTimeout <= timeout && timeout <= kLongestGroupTimeout) return timeout;
  return fail(Errc::invalid, "the timeout must be 0, or lie between 500 ms and {} minutes",
              kLongestGroupTimeout.count());
}

void give(Epoch epoch, std::uint64_t* place) {
  if (place != nullptr) *place = raw(epoch);
}

}  // namespace varve::c

const char* varve_error() { return varve::c::last_error().data(); }

const char* varve_version() { return VARVE_VERSION; }
