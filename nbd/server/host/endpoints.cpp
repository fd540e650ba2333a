#include "nbd/server/host/endpoints.h"

#include <algorithm>
#include <utility>

#include "nbd/server/host/supervisor.h"
#include "store/api/names.h"

namespace varve {

Result<> ListenPlan::look_up() {
  const Result<std::vector<Address>> found = Address::resolve(text, default_port);
  VARVE_TRY(found);
  if (!std::ranges::all_of(*found, &Address::is_loopback)) VARVE_TRY(if_public);
  choices = *found;
  return {};
}

Failure open_to_all(const std::string& address) {
  return fail(Errc::not_permitted,
              "anyone who can reach {} could read and write every volume; use a loopback "
              "address or --unix, or pass --tls-psk, --tls-certificates or --insecure",
              quote(address));
}

Result<> Endpoints::bind(ListenPlan& plan) {
  Result<> outcome = fail(Errc::unsupported, "cannot find the host of {}", quote(plan.text));
  const std::size_t before = bound_.size();
  for (const Address& address : std::exchange(plan.choices, {})) {
    Result<std::unique_ptr<Listener>> listener = Listener::open(ring_, address);
    if (listener) {
      bound_.push_back(std::move(*listener));
      continue;
    }
    outcome = failure_of(listener);
    if (listener.error().code != Errc::unsupported) return outcome;
    plan.choices.push_back(address);
  }
  return bound_.size() > before ? Result<>() : outcome;
}

Result<> Endpoints::open(std::vector<ListenPlan> plans) {
  for (ListenPlan& plan : plans) {
    Result<> bound = bind(plan);
    if (!bound) {
      if (bound.error().code != Errc::unsupported || !is_supervised()) return bound;
      report_(Severity::warning,
              fmt::format("{}; serving without that address until it becomes available",
                          bound.error().message));
    }
    if (is_supervised() && (!bound || !plan.choices.empty())) late_.push_back(std::move(plan));
  }
  return {};
}

Result<> Endpoints::adopt(std::vector<Descriptor> sockets, bool may_be_public) {
  for (Descriptor& socket : sockets) {
    Result<std::unique_ptr<Listener>> listener = Listener::adopt(ring_, std::move(socket));
    if (!listener) return failure_of(listener);
    const Address& address = (*listener)->address();
    if (!may_be_public && !address.is_loopback()) return open_to_all(address.to_string());
    bound_.push_back(std::move(*listener));
  }
  return {};
}

std::vector<Address> Endpoints::pass_on() {
  std::vector<Address> addresses;
  for (std::unique_ptr<Listener>& listener : std::exchange(bound_, {})) {
    addresses.push_back(listener->address());
    listener->leave_descriptors();
    take_(std::move(listener));
  }
  return addresses;
}

std::vector<Address> Endpoints::hand_over(Taker take) {
  take_ = std::move(take);
  std::vector<Address> addresses = pass_on();
  for (ListenPlan& plan : std::exchange(late_, {})) retries_.spawn(retry(std::move(plan)));
  return addresses;
}

Task<> Endpoints::retry(ListenPlan plan) {
  constexpr std::chrono::seconds kInterval{1};
  Result<> outcome;
  const std::function<void()> look_up = [&] { outcome = plan.look_up(); };
  while (!is_stopping_) {
    co_await stop_requested_.wait_until(ring_.now() + kInterval);
    outcome = {};
    if (plan.choices.empty() && !is_stopping_) co_await ring_.offload(look_up);
    if (is_stopping_ || (!outcome && outcome.error().code == Errc::not_found)) continue;
    if (outcome) outcome = bind(plan);
    for (const Address& address : pass_on()) {
      report_(Severity::info, fmt::format("listening on {}", address.to_string()));
    }
    if (!outcome && outcome.error().code != Errc::unsupported) {
      report_(Severity::error, outcome.error().message);
      break;
    }
    if (plan.choices.empty()) break;
  }
}

Task<> Endpoints::stop() {
  is_stopping_ = true;
  stop_requested_.notify_all();
  return retries_.join();
}

}  // namespace varve
