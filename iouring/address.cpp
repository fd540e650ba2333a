#include "iouring/address.h"

#include <netdb.h>
#include <netinet/in.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstddef>
#include <cstring>
#include <memory>
#include <optional>

#include "iouring/descriptor.h"

namespace varve {
namespace {

constexpr std::size_t kMaxUnixNameBytes = sizeof(sockaddr_un::sun_path) - 1;
constexpr std::size_t kUnixNameOffset = offsetof(sockaddr_un, sun_path);

struct HostAndPort {
  std::string host;
  std::uint16_t port = 0;
};

std::optional<HostAndPort> split_host_and_port(std::string_view text, std::uint16_t port) {
  if (text.empty()) return std::nullopt;
  std::string_view host = text;
  std::string_view suffix;
  if (text.starts_with('[')) {
    const std::size_t bracket = text.find(']');
    if (bracket == std::string_view::npos || bracket == 1) return std::nullopt;
    host = text.substr(1, bracket - 1);
    suffix = text.substr(bracket + 1);
  } else if (const std::size_t colon = text.find(':'); colon != std::string_view::npos) {
    host = text.substr(0, colon);
    suffix = text.substr(colon);
  }
  // The resolver would read a bare port number as an IPv4 address.
  if (!host.empty() && host.find_first_not_of("0123456789") == std::string_view::npos) {
    return std::nullopt;
  }
  if (!suffix.empty()) {
    const auto [end, error] = std::from_chars(suffix.begin() + 1, suffix.end(), port);
    if (suffix.front() != ':' || error != std::errc{} || end != suffix.end()) return std::nullopt;
  }
  return HostAndPort{std::string(host), port};
}

template <typename Specific>
Address address_from(const Specific& specific, std::size_t size) {
  sockaddr_storage storage{};
  std::memcpy(&storage, &specific, size);
  return {storage, static_cast<socklen_t>(size)};
}

template <typename Specific>
Specific address_as(const sockaddr_storage& storage) {
  Specific specific{};
  std::memcpy(&specific, &storage, sizeof(specific));
  return specific;
}

/// A path ends with a NUL, and an abstract name starts with one.
Result<Address> unix_address(std::string_view name, bool abstract) {
  if (name.empty()) return fail(Errc::invalid, "a socket's path cannot be empty");
  if (name.size() > kMaxUnixNameBytes) {
    return fail(Errc::invalid,
                "the socket path {} is too long, {} bytes of at most {}; use a shorter one",
                quote_path(name), name.size(), kMaxUnixNameBytes);
  }
  sockaddr_un address{.sun_family = AF_UNIX};
  name.copy(&address.sun_path[abstract ? 1 : 0], name.size());
  return address_from(address, kUnixNameOffset + name.size() + 1);
}

}  // namespace

Result<std::vector<Address>> Address::resolve(std::string_view text, std::uint16_t default_port) {
  const std::optional<HostAndPort> parts = split_host_and_port(text, default_port);
  if (!parts) {
    return fail(
        Errc::invalid,
        "{} is not an address; write HOST:PORT with a port up to 65535, as in 127.0.0.1:{} or "
        "[::1]:{}",
        quote_path(text), default_port, default_port);
  }
  const addrinfo hints{.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int error = getaddrinfo(parts->host.empty() ? nullptr : parts->host.c_str(),
                                std::to_string(parts->port).c_str(), &hints, &found);
  if (error != 0) {
    return fail(Errc::not_found, "cannot find the host {}: {}", quote_path(parts->host),
                gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(found, freeaddrinfo);

  std::vector<Address> addresses;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    const Address address = address_from(*entry->ai_addr, entry->ai_addrlen);
    if (std::ranges::count(addresses, address.to_string(), &Address::to_string) == 0) {
      addresses.push_back(address);
    }
  }
  return addresses;
}

Result<Address> Address::unix_path(std::string_view path) { return unix_address(path, false); }

Result<Address> Address::unix_abstract(std::string_view name) { return unix_address(name, true); }

bool Address::is_loopback() const {
  if (family() == AF_INET) {
    return ntohl(address_as<sockaddr_in>(storage_).sin_addr.s_addr) >> 24U == IN_LOOPBACKNET;
  }
  if (family() == AF_INET6) {
    const in6_addr host = address_as<sockaddr_in6>(storage_).sin6_addr;
    return IN6_IS_ADDR_LOOPBACK(&host) ||
           (IN6_IS_ADDR_V4MAPPED(&host) && host.s6_addr[12] == IN_LOOPBACKNET);
  }
  return is_unix();
}

std::string Address::path() const {
  if (!is_unix()) return {};
  const auto address = address_as<sockaddr_un>(storage_);
  return {&address.sun_path[0], strnlen(&address.sun_path[0], kMaxUnixNameBytes)};
}

std::string Address::to_string() const {
  if (is_unix()) {
    if (!path().empty() || size_ <= kUnixNameOffset) return path();
    const auto address = address_as<sockaddr_un>(storage_);
    return "@" + std::string(&address.sun_path[1], size_ - kUnixNameOffset - 1);
  }
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(data(), size_, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  return family() == AF_INET6 ? fmt::format("[{}]:{}", host.data(), port.data())
                              : fmt::format("{}:{}", host.data(), port.data());
}

const sockaddr* Address::data() const { return reinterpret_cast<const sockaddr*>(&storage_); }

}  // namespace varve
