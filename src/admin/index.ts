export { PitstopAdminModule } from './admin.module.js';
export type {
  AdminGuard,
  PitstopAdminAsyncOptions,
  PitstopAdminOptions,
  PitstopAdminSettings,
} from './admin.options.js';
export type {
  ApiError,
  ApiForecast,
  ApiMessage,
  ApiMessagePage,
  ApiRow,
  ApiSchedule,
  ApiStats,
  ApiTopic,
  ForecastRange,
  PayloadTypes,
} from './api/api.types.js';
